"""Time and working memory of make_dataset, by the number of samples and of workers."""

import threading

import numpy as np
import psutil
from _common import begin, header, row, timed

from sdreml import make_dataset, problems


def measure_dataset(problem, count, n_jobs):
    """Return the data, the seconds, and the peak growth in resident bytes, workers included."""
    process, done = psutil.Process(), threading.Event()
    processes = [process, *process.children(recursive=True)]
    sizes = [sum(member.memory_info().rss for member in processes)]

    def watch():
        while not done.wait(0.1):
            sizes.append(sum(member.memory_info().rss for member in processes))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    data, seconds = timed(make_dataset, problem, count, random_state=0, n_jobs=n_jobs)
    done.set()
    watcher.join()
    return data, seconds, max(sizes) - sizes[0]


def main():
    small = begin(__doc__)
    _, seconds = timed(make_dataset, problems.van_der_pol(), 2000, n_jobs=2)
    print(f"Starting the workers took {seconds:.1f} s, once.")
    header(
        "problem", "samples", "one worker, s", "two, s", "speed-up", "result, MB",
        "working memory with one and two, MB", "same result",
    )  # fmt: skip
    for problem in (problems.cucker_smale(), problems.allen_cahn()):
        for count in (20,) if small else (10_000, 100_000):
            (one, serial_seconds, first), (two, parallel_seconds, second) = (
                measure_dataset(problem, count, k) for k in (1, 2)
            )
            size = sum(part.nbytes for part in one)
            working = " and ".join(f"{max(0, peak - size) / 1e6:.0f}" for peak in (first, second))
            times = (
                f"{serial_seconds:.1f}",
                f"{parallel_seconds:.1f}",
                f"{serial_seconds / parallel_seconds:.2f}",
            )
            same = all(map(np.array_equal, one, two))
            row(problem.name, f"{count:,}", *times, f"{size / 1e6:.0f}", working, same)


if __name__ == "__main__":
    main()
