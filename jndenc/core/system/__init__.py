"""All that differs between operating systems. Nothing outside this package asks which one it is on.

`posix.py` and `windows.py` have the same functions, which `posix.py` describes. They import little,
since `jndenc-ffmpeg` may only be passing through.
"""

import sys

if sys.platform == "win32":
    from jndenc.core.system.windows import *  # noqa: F403
else:
    from jndenc.core.system.posix import *  # noqa: F403
