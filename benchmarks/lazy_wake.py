"""100 modes of 6,000 x 1024² of the wake, on one thread of each rank. At 25 GB, it is made as it is asked for.

lazy_wake.py OUT
"""

import sys

from cases import Wake

import streampod

if __name__ == "__main__":
    streampod.pod(Wake(6000, (1024, 1024)), sys.argv[1], modes=100, memory="1G", threads=1, overwrite=True)
