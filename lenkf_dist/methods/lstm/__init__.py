"""Online training of the LSTM: one `Method`, and a trainer for each scheme and for SGD."""
