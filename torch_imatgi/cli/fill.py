"""Fill the holes of a table that has a row for each time step or sample and a column for each node."""

import argparse
import sys

from .common import add_device, add_reading, add_seed, count, notify, read_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "table", metavar="TABLE", help="CSV, TSV, Excel, Parquet or .npy; - for standard input"
    )
    parser.add_argument("-o", "--output", default="-", metavar="OUT", help="default: standard output")
    parser.add_argument("--method", default="imatgi", choices=("imatgi",))
    add_seed(parser)
    add_device(parser)
    graph = parser.add_argument_group("graph")
    source = graph.add_mutually_exclusive_group(required=True)
    source.add_argument("--coords", metavar="FILE", help="ids with latitude and longitude, or x and y")
    source.add_argument("--edges", metavar="FILE", help="pairs of ids, perhaps with weights")
    source.add_argument("--adjacency", metavar="FILE", help="a square matrix of weights")
    graph.add_argument(
        "--neighbours", type=count(1), default=10, metavar="K", help="for --coords (default: 10)"
    )
    graph.add_argument("--symmetrize", action="store_true", help="accept a directed adjacency matrix")
    reading = add_reading(parser)
    reading.add_argument("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    reading.add_argument("--layout", choices=("wide", "long"), help="long has a row for each reading")


def run(args: argparse.Namespace) -> None:
    from ..devices import choose_device
    from ..imputer.plain import fill_and_score
    from ..io import read_table
    from .graphs import GraphFiles, read_graph

    options, device = read_options(args), choose_device(args.device)
    table = read_table(args.table, options)
    table.check_destination(args.output)
    graph = read_graph(GraphFiles(*(getattr(args, name) for name in GraphFiles._fields)), table, options)
    for notice in table.notices:
        notify(notice)
    filled, scores = fill_and_score(table.frame.to_numpy(), graph, device, args.seed)
    table.write(filled, args.output)
    report = sys.stderr if args.output == "-" else sys.stdout
    print(
        f"Filled {table.frame.isna().sum().sum():,} cells. Mean absolute error on hidden cells:", file=report
    )
    for name, error in scores.items():
        print(f"  {name:8}{error:.4g}", file=report)
