"""The flags of `lenkf assimilate --model lstm`."""

import argparse


def add_lstm_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the LSTM").add_argument
    add("--hidden-units", type=int, metavar="S", help="default 20")
    add("--lags", type=int, metavar="Q", help="earlier steps that the network is shown (default 6)")
    add(
        "--split",
        type=float,
        metavar="ALPHA",
        help="share of the output noise that is in the field (default 0.9)",
    )
    add(
        "--noise-variance",
        type=float,
        metavar="V",
        help="every noise's, with --scheme paper (default 0.0001)",
    )
    add("--method", choices=["lenkf", "sgd"], help="sgd trains one network, as the paper's baseline")
