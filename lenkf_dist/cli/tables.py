"""The flags that settle how an ambiguous table is read, shared by every command that takes one."""

import argparse


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading text tables (each is detected unless given)")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    group.add_argument("--delimiter", metavar="CHAR", help="one character, 'tab' or 'space'")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    group.add_argument("--skip-rows", type=int, metavar="N", help="the number of lines above the header")
