"""The mathematics, on plain arrays whose rows are members."""
