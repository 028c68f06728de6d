"""The time of `fcdm reconstruct --bin 4` as a share of the full run's, on one wide scan. Needs an idle machine.

A full run of a tall scan takes long. With `--timed-rows` it is cut short, and the rest is worked out from its pace.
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
    add("--timed-rows", type=int, metavar="N", help="take the full run's pace from N rows, once it is under way")
    args = parser.parse_args()
    if args.timed_rows and not 0 < 4 * args.timed_rows < args.rows:
        parser.error("--timed-rows takes less than a quarter of --rows")
    size = Size(args.rows, args.columns, 5 * args.views)
    with tempfile.TemporaryDirectory() as folder:
        command = Command(Path(folder), Path(__file__).parents[1], "reconstruct", "fcdm-small", bfloat16=True)
        command.run(Size(2, 64, 100), "")  # The first run after an installation compiles.
        quick = command.run(size, "--bin 4").seconds
        if count := args.timed_rows:
            early = 2 * usable_cores()  # By then each worker has filled its rounds.
            times = command.cut_short(size, Path(folder, "full.h5"), early + count)
            pace = (times[-1] - times[early - 1]) / (len(times) - early)
            full, how = times[-1] + pace * (args.rows - len(times)), f"extrapolated from {pace:.1f} s a row"
        else:
            full, how = command.run(size, "").seconds, "measured"
    print(f"{args.views} views of {args.rows} rows × {args.columns} columns, {usable_cores()} cores")
    print(f"The full run: {full:.0f} s ({how}). With --bin 4: {quick:.1f} s, which is 1/{full / quick:.1f} of that.")


if __name__ == "__main__":
    main()
