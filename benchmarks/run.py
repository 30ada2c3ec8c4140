"""Holds each feature to its targets, and prints the tables. Exits 1 if a target is missed.

Run it while the machine does nothing else: python benchmarks/run.py [SUITE ...]
"""

import argparse
import sys

import accuracy
import brackets
import speed
from classics import classics, ten_inventories
from common import Benchmark
from desk import desk, desk_sensitivities
from hedged import hedged
from kernel_rates import kernel_rates
from large_book import large_book
from no_single_index import no_single_index
from peers.suite import peers
from portfolios import many_notes, ten_notes
from replays import band_coverage, replay_accuracy, replay_rebalancing
from speed_ups import book_speed_up, hedged_speed_up, second_core, speed_ups
from structured import greeks, structured
from surfaces import own_options, surface_trades, worst_of_on_surfaces
from term_sheets import term_sheets
from users_problems import users_problems

SUITES = {
    suite.__name__: suite
    for suite in (
        *(accuracy.presets, accuracy.default, accuracy.many_assets, accuracy.correlation),
        *(accuracy.control_problems, accuracy.contracts, accuracy.accurate, accuracy.paper),
        *(accuracy.q_network, accuracy.own_network, users_problems, structured, greeks, hedged),
        *(no_single_index, large_book, brackets.brackets, brackets.starved_brackets),
        *(brackets.q_network_brackets, brackets.tolerance, speed.bracket_time),
        *(speed.commands, speed.processes, speed.scaling, speed_ups, hedged_speed_up),
        *(book_speed_up, second_core, kernel_rates, peers),
        *(surface_trades, own_options, worst_of_on_surfaces, desk, desk_sensitivities),
        *(term_sheets, ten_notes, many_notes),
        *(band_coverage, replay_accuracy, replay_rebalancing, classics, ten_inventories),
    )
}

SEEDED = ("presets", "default", "many_assets", "control_problems", "contracts", "accurate")
SEEDED += ("q_network", "processes", "users_problems", "structured", "hedged", "peers")
SEEDED += ("speed_ups", "term_sheets", "ten_notes", "classics")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; default: all")
    parser.add_argument("--seeds", type=int, default=3, help="how many; default 3")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}")
    bench = Benchmark(range(options.seeds))
    for name in options.suites or SUITES:
        table = SUITES[name](bench)
        if name in SEEDED:
            table += f"\n\nSeeds: {', '.join(map(str, bench.seeds))}."
        print(f"\n{name}\n{table}\n", flush=True)
    print("missed:", "; ".join(bench.misses) or "nothing")
    return bool(bench.misses)


if __name__ == "__main__":
    sys.exit(main())
