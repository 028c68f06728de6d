"""The time of `fcdm reconstruct --bin 4` as a share of the full run's, on one wide scan. Needs an idle machine.

A full run of a tall scan takes long. With `--timed-rows`, two slabs of it are timed, and the whole is extrapolated.
"""

import argparse
import tempfile
from pathlib import Path

from volume_speed import Command, Size

from fcdm_diffusers.io.machine import usable_cores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--columns", type=int, default=2048, help="of the detector")
    add("--rows", type=int, default=1024, help="of the detector")
    add("--views", type=int, default=360, help="that were measured")
    add("--timed-rows", type=int, metavar="N", help="run the full size on N and on 3 N rows only")
    args = parser.parse_args()
    if args.timed_rows and 3 * args.timed_rows > args.rows:
        parser.error("--timed-rows takes at most a third of --rows")
    size = Size(args.rows, args.columns, 5 * args.views)
    with tempfile.TemporaryDirectory() as folder:
        command = Command(Path(folder), Path(__file__).parents[1], "reconstruct", "fcdm-small", bfloat16=True)
        command.run(Size(2, 64, 100), "")  # The first run after an installation compiles.
        quick = command.run(size, "--bin 4").seconds
        if count := args.timed_rows:
            first = (args.rows - 3 * count) // 2
            few, more = (command.run(size, f"--rows {first}:{first + n * count}").seconds for n in (1, 3))
            full, how = few + (more - few) * (args.rows - count) / (2 * count), "extrapolated"
        else:
            full, how = command.run(size, "").seconds, "measured"
    print(f"{args.views} views of {args.rows} rows × {args.columns} columns, {usable_cores()} cores")
    print(f"The full run: {full:.0f} s ({how}). With --bin 4: {quick:.1f} s, which is 1/{full / quick:.1f} of that.")


if __name__ == "__main__":
    main()
