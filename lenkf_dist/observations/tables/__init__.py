"""Tables: from files and arrays to batches of rows, and on to a shuffled, chunked store."""
