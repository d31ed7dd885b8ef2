"""What some tests need of the operating system, and Windows lacks."""

import sys

import pytest

ON_WINDOWS = sys.platform == "win32"

needs_permission_bits = pytest.mark.skipif(ON_WINDOWS, reason="Windows has no permission bits for group and others")
needs_process_groups = pytest.mark.skipif(ON_WINDOWS, reason="Windows cannot send Ctrl-C to one group of processes")
needs_symlinks = pytest.mark.skipif(ON_WINDOWS, reason="Windows lets only privileged users make symbolic links")
