"""The mathematics that every method and model shares, on plain arrays whose rows are members."""
