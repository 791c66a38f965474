"""Run every benchmark, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

SUPPORT = {"flow_peers", "harness", "meshing", "run_all"}

if __name__ == "__main__":
    scripts = [path for path in sorted(Path(__file__).parent.glob("*.py")) if path.stem not in SUPPORT]
    failed = [path.name for path in scripts if subprocess.run([sys.executable, path]).returncode]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
