"""What a command costs, in seconds with its peak megabytes.

A child's peak starts at its parent's size. So the parent is this small program, without torch.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(time.perf_counter() - start, peak / (2**20 if sys.platform == "darwin" else 2**10))
