"""The LSTM of the paper's section 5.2 as a dynamic model, in each scheme and under SGD."""
