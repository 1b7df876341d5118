"""Compile the kernel with the C compiler of the `ziglang` package.

`setup.py` calls this during `pip install`. After changing the C sources in a clone, run
`python pyomo_rc/kernel/build.py`, which needs `pip install ziglang`. This file imports nothing from
the project, because it runs before the dependencies are installed.
"""

import hashlib
import os
import platform
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "src"

# Never -ffast-math: the solver relies on NaNs and infinities. Never -mcpu=native: wheels travel.
FLAGS = ["-std=gnu11", "-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-Wno-psabi"]
FLAGS += ["-ffp-contract=fast", "-fno-math-errno"]


@dataclass(frozen=True)
class Target:
    """A platform to build for: its wheel tag, Zig's name for it, and its libraries' suffix."""

    tag: str
    triple: str
    suffix: str

    @property
    def processors(self) -> list[str]:
        """The types of processor that get a library. x86-64-v3 (AVX2) is 1.5 to 3 times faster."""
        return ["baseline", "x86_64_v3"] if self.triple.startswith("x86_64") else ["baseline"]


TARGETS = {
    "linux-x86_64": Target("manylinux_2_17_x86_64", "x86_64-linux-gnu.2.17", ".so"),
    "linux-aarch64": Target("manylinux_2_17_aarch64", "aarch64-linux-gnu.2.17", ".so"),
    "windows-x86_64": Target("win_amd64", "x86_64-windows-gnu", ".dll"),
    "macos-x86_64": Target("macosx_13_0_x86_64", "x86_64-macos.13.0", ".dylib"),
    "macos-aarch64": Target("macosx_13_0_arm64", "aarch64-macos.13.0", ".dylib"),
}


def this_target() -> Target | None:
    """Return the platform of the running Python, or None if it is none of `TARGETS`."""
    system = {"win32": "windows", "darwin": "macos"}.get(sys.platform, sys.platform)
    machine = platform.machine().lower()
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    if system == "windows" and "AMD64" in sys.version:
        machine = "x86_64"  # an x86 Python may be emulated on an ARM machine
    if sys.maxsize < 2**32 or (system == "linux" and "glibc" not in platform.libc_ver()):
        return None
    return TARGETS.get(f"{system}-{machine}")


def fingerprint() -> str:
    """Hash the C sources. The hash is part of a library's name, so a stale one is never loaded."""
    digest = hashlib.sha256()
    for path in sorted(SOURCES.glob("*.[ch]"), key=lambda path: path.name):
        digest.update(path.read_text(encoding="utf-8").encode())  # whatever the line endings
    return digest.hexdigest()[:12]


def library_stem(processor: str) -> str:
    return f"libkernel-{fingerprint()}-{processor}"


def compile_libraries(folder: Path, target: Target | None) -> list[Path]:
    """Replace the libraries in `folder`. Without a target, Zig builds for the machine it is on."""
    suffix = target.suffix if target else ".dll" if sys.platform == "win32" else ".so"
    folder.mkdir(parents=True, exist_ok=True)
    libraries = []
    with tempfile.TemporaryDirectory() as work:
        # The home folder, where Zig keeps its cache, may not be writable.
        caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), work)
        for processor in target.processors if target else ["baseline"]:
            library = Path(work, library_stem(processor) + suffix)
            command = [sys.executable, "-m", "ziglang", "cc", *FLAGS, "-s", f"-mcpu={processor}"]
            command += ["-target", target.triple] if target else []
            command += [*map(str, sorted(SOURCES.glob("*.c"))), "-lm", "-o", str(library)]
            subprocess.run(command, check=True, env=caches | dict(os.environ))
            libraries.append(library)
        for old in folder.glob("libkernel-*"):
            old.unlink()
        for library in libraries:
            (folder / library.name).write_bytes(library.read_bytes())
    return [folder / library.name for library in libraries]


if __name__ == "__main__":
    compile_libraries(FOLDER, this_target())
