"""A one-node SLURM of the tests' own, and a small job for it."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from hpc.waiting import wait_until

SLURM_SETTINGS = """
ClusterName=lenkf
SlurmUser=root
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
# Without cgroups, and with more cores than the machine may have.
ProctrackType=proctrack/linuxproc
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES
"""


@pytest.fixture(scope="session", autouse=True)
def _isolated():
    if set(psutil.net_if_addrs()) != {"lo"}:
        pytest.exit("these tests start servers and need a network of their own; run `make test-hpc`", 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
        yield


def answer(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.strip()


@pytest.fixture(scope="session")
def slurm(_isolated):
    """A function that runs one of SLURM's commands and returns its output."""
    with ExitStack() as stack:
        # munged insists on a socket whose folders all can enter, which pytest's are not.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lenkf-slurm-")))
        folder.chmod(0o755)
        host = socket.gethostname().split(".")[0]
        (folder / "slurm.conf").write_text(SLURM_SETTINGS.format(host=host, folder=folder))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def start(*command):
            daemon = stack.enter_context(subprocess.Popen(command))
            stack.callback(daemon.terminate)

        subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key"], check=True)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: answer("sinfo", "--noheader", "--format=%T") == "idle")
        yield answer
        answer("scancel", "--partition=main")
        wait_until(lambda: not answer("squeue", "--noheader"))
