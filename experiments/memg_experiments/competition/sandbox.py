"""Confining an entry with the system's own tool: bubblewrap on Linux, and Seatbelt on macOS."""

import errno
import json
import os
import shutil
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from memg_env import InputError
from memg_experiments.competition.protocol import NUMBA_CACHE, SCRATCH_VARIABLE, printable

LAUNCH_S = 600  # a container's image may have to be fetched
PACKAGES = ("memg_env", "memg_baselines", "memg_experiments")
SANDBOX_EXEC = "/usr/bin/sandbox-exec"
ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "NUMBA_NUM_THREADS": "1",
    "PYTHONHASHSEED": "0",
    "PYTHONUNBUFFERED": "1",
}
LINUX_FILES = (
    *("/bin", "/lib", "/lib32", "/lib64", "/etc/ld.so.cache", "/etc/alternatives"),
    *("/usr/bin", "/usr/lib", "/usr/lib64", "/usr/libexec", "/usr/local/lib", "/usr/share"),
    *("/sys/devices/system/cpu", "/nix/store"),
)
MACOS_FILES = (
    *("/bin", "/usr/bin", "/usr/lib", "/usr/share", "/System/Library", "/Library/Apple"),
    *("/System/Volumes/Preboot/Cryptexes", "/private/var/db/dyld", "/private/var/db/timezone"),
    *("/opt/homebrew/Cellar", "/usr/local/Cellar"),
)
DEVICES = ("/dev/null", "/dev/zero", "/dev/random", "/dev/urandom")
DENIED_CALLS = (
    *("add_key", "keyctl", "request_key"),  # the organiser's keyring is in no namespace
    *("ptrace", "process_vm_readv", "process_vm_writev", "pidfd_getfd", "rt_sigqueueinfo"),
    *("shmget", "semget", "msgget", "mq_open", "memfd_create"),  # storage outside any folder
    *("unshare", "setns", "clone3"),  # seccomp cannot read clone3's flags; libc then uses clone
    *("bpf", "io_uring_setup", "perf_event_open", "userfaultfd"),
)
CLONE_VM, CLONE_VFORK, CLONE_THREAD, CLONE_NEWUSER = 0x100, 0x4000, 0x10000, 0x10000000
SEATBELT_PROFILE = """
(version 1)
(deny default)
(allow process-exec process-fork file-read-metadata)
(allow process-info* signal (target same-sandbox))
(allow sysctl-read
    (sysctl-name-prefix "hw.") (sysctl-name-prefix "machdep.cpu.") (sysctl-name-prefix "kern.os")
    (sysctl-name-prefix "kern.proc.") (sysctl-name "kern.boottime" "kern.hostname" "kern.version")
    (sysctl-name "kern.usrstack64"))
(allow file-read* (literal "/"))
"""
WAYS_THROUGH = {
    "bubblewrap": "Install bubblewrap and libseccomp, as by `sudo apt install bubblewrap`. If they "
    "are there, the system forbids user namespaces: the manual's page on competitions says how to "
    "allow them, and how to use a container instead",
    "seatbelt": "Set a `launcher` that starts a container, as in the manual's page on competitions",
    "launcher": "Remove `launcher`, or give one that starts a container, as in the manual's page "
    "on competitions",
}
# It prints what it could do. The file that it writes is looked for from outside.
PROBE = """
import json, os, socket, sys
file, port, pid = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
attempts = {
    "read your files": lambda: open(file).read(),
    "see your environment": lambda: os.environ["MEMG_PROBE"],
    "use the network": lambda: socket.create_connection(("127.0.0.1", port), 5),
    "signal your processes": lambda: pid not in (os.getpid(), os.getppid()) and not os.kill(pid, 0),
    "": lambda: open(file + ".written", "w").close(),
}
done = []
for name, attempt in attempts.items():
    try:
        done += [name] if attempt() else []
    except (OSError, KeyError):
        pass
print(json.dumps(done))
"""


def check_platform() -> None:
    if sys.platform == "win32" or not hasattr(os, "fork"):
        raise InputError(
            "a competition forks each entry's process, which Windows cannot do; "
            "run it on Linux, on macOS or in WSL"
        )


@dataclass(frozen=True)
class Sandbox:
    launcher: tuple[str, ...] = ()  # a command that stands in for `python`, and for the tool
    trusted: bool = False  # whether entries may run with the organiser's rights
    hidden: tuple[Path, ...] = ()  # the organiser's, even if they lie among what Python needs

    @property
    def kind(self) -> str:
        """As a result records it."""
        if self.trusted:
            return "none"
        if self.launcher:
            return "launcher"
        return "seatbelt" if sys.platform == "darwin" else "bubblewrap"

    def start(
        self, arguments: Sequence[str], folder: Path, **streams: Any
    ) -> "subprocess.Popen[bytes]":
        """Start Python with these arguments. `folder` is empty, and is the caller's to remove."""
        return self._start(arguments, folder, dict(os.environ), streams)

    def check(self) -> None:
        """Raise unless a program in the sandbox fails at all that an entry must not do."""
        check_platform()
        if self.trusted:
            return
        try:
            breaches = self._probe()
            problem = f"an entry could {', '.join(breaches)}" if breaches else ""
        except (OSError, RuntimeError, subprocess.TimeoutExpired) as error:
            if self.launcher:
                raise self.launch_error(str(error)) from None
            problem = str(error)
        if problem:
            raise InputError(
                f"entries cannot be confined ({self.kind}: {problem}). {WAYS_THROUGH[self.kind]}. "
                "If you trust every entry with your files, pass --trust-entries."
            )

    def launch_error(self, cause: str) -> InputError:
        program = f"launcher: {self.launcher[0]}" if self.launcher else "an entry's sandbox"
        return InputError(f"{program} did not start Python with memg-env ({cause})")

    def _probe(self) -> list[str]:
        with (
            tempfile.TemporaryDirectory(prefix="memg-probe-") as name,
            socket.create_server(("127.0.0.1", 0)) as server,
        ):
            file, folder = Path(name, "secret"), Path(name, "scratch")
            file.write_text("secret")
            folder.mkdir()
            arguments = ["-c", PROBE, str(file), str(server.getsockname()[1]), str(os.getpid())]
            streams = {
                "stdin": subprocess.DEVNULL,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.PIPE,
            }
            with self._start(arguments, folder, os.environ | {"MEMG_PROBE": "1"}, streams) as probe:
                try:
                    output, complaint = probe.communicate(timeout=LAUNCH_S)
                finally:
                    probe.kill()
            try:
                breaches: list[str] = json.loads(output)
            except ValueError:
                said = printable(complaint.decode(errors="replace").strip()[-300:])
                raise RuntimeError(said or "it wrote something else than a reply") from None
            return breaches + ["write your files"] * file.with_suffix(".written").exists()

    def _start(
        self, arguments: Sequence[str], folder: Path, own: dict[str, str], streams: dict[str, Any]
    ) -> "subprocess.Popen[bytes]":
        """`own` is the organiser's environment."""
        folder, passed = folder.resolve(), []
        with ExitStack() as stack:
            if self.launcher:
                program, *options = self.launcher
                command = [str(Path(program).absolute()) if "/" in program else program, *options]
                environment = own
            elif self.trusted:
                command, environment = [sys.executable], own | _scratch_environment(folder)
            elif self.kind == "seatbelt":
                command = [SANDBOX_EXEC, "-p", _seatbelt(folder, self.hidden), sys.executable]
                environment = _clean_environment(folder)
            else:
                passed.append(stack.enter_context(_seccomp_filter()).fileno())
                command = [*_bubblewrap(passed[0], self.hidden), sys.executable]
                environment = _clean_environment(Path("/scratch"))
            return subprocess.Popen(
                [*command, *arguments],
                cwd=folder,
                env=environment | ENVIRONMENT,
                pass_fds=passed,
                start_new_session=True,
                **streams,
            )


def _scratch_environment(scratch: Path) -> dict[str, str]:
    return {
        SCRATCH_VARIABLE: str(scratch),
        "TMPDIR": str(scratch),
        "NUMBA_CACHE_DIR": str(scratch / NUMBA_CACHE),
    }


def _clean_environment(scratch: Path) -> dict[str, str]:
    installed = _python_files()
    roots = {folder.parent for folder in _own_packages()}
    path = [
        each
        for each in map(Path, filter(None, sys.path))
        if each in roots or any(map(each.is_relative_to, installed))
    ]
    return _scratch_environment(scratch) | {
        "HOME": str(scratch),
        "USER": "entry",
        "LANG": "C.UTF-8",
        "PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin",
        "PYTHONPATH": os.pathsep.join(map(str, path)),
        # Where Python was built as a shared library, it may not be found otherwise.
        **(
            {"LD_LIBRARY_PATH": f"{sys.base_prefix}/lib"} if "LD_LIBRARY_PATH" in os.environ else {}
        ),
    }


def _own_packages() -> list[Path]:
    return [Path(str(spec.origin)).parent for spec in map(find_spec, PACKAGES) if spec]


def _python_files() -> list[Path]:
    """Python and the installed packages; but neither the whole of a venv, nor of a clone."""
    parts = ("bin", "lib", "lib64", "pyvenv.cfg", "Python", "Resources")  # the last two on macOS
    prefixes = {sys.prefix, sys.exec_prefix, sys.base_prefix, sys.base_exec_prefix}
    sites = [Path(each) for each in sys.path if each.endswith(("site-packages", "dist-packages"))]
    return [
        *(Path(prefix, part) for prefix in prefixes for part in parts),
        Path(sys.executable),
        *sites,
        *_own_packages(),
        *_editable_modules(exclude={*sites, *(each.parent for each in _own_packages())}),
    ]


def _editable_modules(exclude: set[Path]) -> Iterator[Path]:
    """The modules and packages in the folders that `.pth` files add to the path."""
    for folder in map(Path, [*site.getsitepackages(), site.getusersitepackages()]):
        for file in folder.glob("*.pth"):
            lines = file.read_text("utf-8", "replace").splitlines()
            for added in {Path(line) for line in lines if line in sys.path and line} - exclude:
                yield from added.glob("*.py")
                yield from (start.parent for start in added.glob("*/__init__.py"))


def _visibility(system: Sequence[str], hidden: Sequence[Path]) -> dict[Path, bool]:
    """Whether each path may be read. A later one overrides the one that it lies in."""
    given = [path for path in (*map(Path, system), *_python_files()) if path.exists()]
    rules = dict.fromkeys([*given, *(path.resolve() for path in given)], True)
    for readable in list(rules):
        real = readable.resolve()
        for secret in (path.resolve() for path in hidden if path.exists()):
            if secret.is_relative_to(real):  # under each name by which it can be reached
                rules.setdefault(readable / secret.relative_to(real), False)
    needed: dict[Path, bool] = {}
    for path in sorted(rules):
        if rules[path] != next((needed[each] for each in path.parents if each in needed), False):
            needed[path] = rules[path]
    return needed


def _bubblewrap(seccomp_descriptor: int, hidden: Sequence[Path]) -> list[str]:
    """The root is empty and read-only but for what is bound, and /scratch is a new tmpfs."""
    if (program := shutil.which("bwrap")) is None:
        raise RuntimeError("bwrap is not installed")
    command = [program, "--unshare-all", "--unshare-user", "--cap-drop", "ALL"]
    command += ["--die-with-parent", "--as-pid-1", "--seccomp", str(seccomp_descriptor)]
    command += ["--proc", "/proc", "--tmpfs", "/scratch", "--chdir", "/scratch"]
    for device in DEVICES:
        command += ["--dev-bind", device, device]
    sealed, visibility = ["/proc", "/"], _visibility(LINUX_FILES, hidden)
    for path, is_readable in visibility.items():
        if is_readable:
            command += ["--ro-bind", str(path), str(path)]
        elif path.is_dir():
            command += ["--tmpfs", str(path)]
            sealed.append(str(path))
        else:
            command += ["--ro-bind", os.devnull, str(path)]
    for alias in ("/tmp", "/dev/shm"):
        if not any(path.is_relative_to(alias) for path in visibility):
            command += ["--symlink", "/scratch", alias]
    return [*command, *(word for path in sealed for word in ("--remount-ro", path)), "--"]


def _seccomp_filter() -> IO[bytes]:
    """A file for bubblewrap, which denies the system calls that its namespaces do not contain."""
    import pyseccomp as seccomp  # it exists on Linux alone

    rules, absent = seccomp.SyscallFilter(seccomp.ALLOW), seccomp.ERRNO(errno.ENOSYS)
    for call in DENIED_CALLS:
        rules.add_rule(absent, call)
    for mask, flags in (
        (CLONE_NEWUSER, CLONE_NEWUSER),
        (CLONE_VM | CLONE_VFORK | CLONE_THREAD, CLONE_VM),  # a fork that shares all its memory
    ):
        rules.add_rule(absent, "clone", seccomp.Arg(0, seccomp.MASKED_EQ, mask, flags))
    file = tempfile.TemporaryFile()  # noqa: SIM115
    rules.export_bpf(file)
    file.seek(0)
    return file


def _seatbelt(scratch: Path, hidden: Sequence[Path]) -> str:
    def quoted(path: object) -> str:
        return json.dumps(str(path), ensure_ascii=False)

    lines = [
        f"({'allow' if is_readable else 'deny'} file-read* file-map-executable "
        f"(subpath {quoted(path)}))"
        for path, is_readable in _visibility(MACOS_FILES, hidden).items()
    ]
    # Python lists a folder on its path to find the package in it.
    lines += [f"(allow file-read* (literal {quoted(each.parent)}))" for each in _own_packages()]
    lines += [f"(allow file-read* file-write-data (literal {quoted(each)}))" for each in DEVICES]
    lines += [f"(allow file-read* file-write* file-map-executable (subpath {quoted(scratch)}))"]
    return SEATBELT_PROFILE + "\n".join(lines)
