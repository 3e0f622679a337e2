"""Print the tables of docs/performance.md. Each figure is the worst over its sensors."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tables import cost, emulated_rooms, quiet, record, rooms, rubidium

TABLES = {
    "record": record,
    "rubidium": rubidium,
    "rooms": rooms,
    "accuracy": quiet,
    "emulator": emulated_rooms,
    "cost": cost,
}
# No row uses this many seeds, so two values of `--seed` share none.
SEEDS_APART = 1000


class Options(argparse.Namespace):
    """The command line, as the tables need it."""

    @property
    def shift(self):
        return SEEDS_APART * self.seed

    @property
    def record_files(self):
        return sorted(self.records.glob("*"))

    def picked(self, names):
        """Return those of a table's rows that are asked for."""
        return [name for name in names if not self.rows or name in self.rows]

    def seeded(self, sims):
        """Return the settings of some sensors, with their seeds shifted."""
        return [{**sim, "seed": sim.get("seed", 0) + self.shift} for sim in sims]


def parse():
    names = "\n".join(f"  {name}: {' '.join(table.ROWS)}" for name, table in TABLES.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"tables and their rows:\n{names}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--only", nargs="+", choices=TABLES, default=list(TABLES), help="the tables to print")
    add("--rows", nargs="+", default=[], metavar="ROW", help="the rows to print, of those below")
    add("--seed", type=int, default=0, help=f"adds {SEEDS_APART} times this to every seed")
    add("--hour", type=float, default=3600, metavar="S", help="the length of the hour-long runs")
    add("--workers", type=int, help="processes; by default one for each core")
    add(
        "--records",
        type=Path,
        default="../shared/data/field",
        help="a folder of field records, each over an hour long",
    )
    add = parser.add_argument_group("for the record table").add_argument
    add("--rooms", type=Path, default="../shared/data/rooms", help="a folder of recorded rooms")
    add("--cells", type=int, nargs="+", choices=range(5), default=range(5), help="which cells")
    add("--worlds", type=int, default=300, metavar="N", help="how many random worlds")
    add("--no-pi", action="store_true", help="leave out the PI lock")
    add("--details", action="store_true", help="print each case's figures on standard error")
    options = parser.parse_args(namespace=Options())
    if unknown := set(options.rows).difference(*(TABLES[name].ROWS for name in options.only)):
        parser.error(f"no such row in those tables: {', '.join(sorted(unknown))}")
    return options


def main():
    options = parse()
    for table in (TABLES[name] for name in options.only):
        if not options.picked(table.ROWS):
            continue
        print("\n| " + " | ".join(table.HEADER) + " |\n" + "|---" * len(table.HEADER) + "|")
        with ProcessPoolExecutor(options.workers) as pool:
            for row in table.rows(pool, options):
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
