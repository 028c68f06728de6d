"""How often a slice's error bars hold, volume by volume, on many more of the simulated volumes of `parts.py`."""

import numpy as np
from parts import ROWS, from_flags, mask_of, share_held, true_slice


def main() -> None:
    pipe, volumes = from_flags(__doc__, 200)
    shares = []
    for index, volume in enumerate(volumes):
        kept, middle = ~mask_of(index), range(ROWS // 2, ROWS // 2 + 1)
        given = volume.sinograms[:, kept].__getitem__, middle, ROWS, volume.angles[kept], volume.center
        image, std = next(pipe.stream(*given, slices=True, adjacent=True, return_std=True))
        assert std is not None
        shares.append(100 * share_held(image, std, true_slice(volume), volume.center))
    print(
        f"±1.645 std holds {np.mean(shares):.0f}% of the object's pixels on average, and {min(shares):.0f}% at least."
    )
    counts, ends = np.histogram(shares, [0, 60, 80, 97, 100])
    for count, low, high in zip(counts, ends, ends[1:], strict=False):
        print(f"{low} to {high}%: {count} of {len(shares)} volumes")


if __name__ == "__main__":
    main()
