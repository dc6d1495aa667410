"""A ready-made Qiskit Serverless function. Running it needs the ``serverless`` extra."""

import logging
import os
import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qiskit.primitives import PrimitiveResult
from qiskit.providers import BackendV2

from .estimator import ICZNEEstimator
from .execution.backends import fake_backend, is_fake
from .execution.job import ICZNEJob
from .execution.status import FINAL, Status
from .options import coerce_options

__all__ = ["DEPENDENCIES", "ENTRYPOINT", "assemble_working_dir", "main", "run_function"]

logger = logging.getLogger(__name__)

#: The ``entrypoint`` to give ``QiskitFunction``.
ENTRYPOINT = "iczne_function.py"
#: The ``dependencies`` to give ``QiskitFunction``.
DEPENDENCIES = ["qiskit-aer", "mthree"]
_SCRIPT = '''"""The entry point of the IC-ZNE function."""

from qiskit_iczne.serverless import main

main()
'''


def assemble_working_dir(path: str | os.PathLike[str]) -> Path:
    """Make a folder for ``QiskitFunction(working_dir=...)``: the entry point and this package.

    The gateway installs only packages on its own list, so ours travels with the function. Calling
    this again refreshes the copy, and leaves other files alone.

    Returns:
        The folder.

    Raises:
        ValueError: If the folder has a ``qiskit_iczne`` that this function did not put there.
    """
    folder = Path(path).resolve()
    package = Path(__file__).resolve().parent
    copy = folder / package.name
    ours = (folder / ENTRYPOINT).exists() and copy != package
    if folder.is_relative_to(package) or (copy.exists() and not ours):
        raise ValueError(f"{folder} holds or lies in another qiskit_iczne. Choose a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / ENTRYPOINT).write_text(_SCRIPT, encoding="utf-8")
    if copy.exists():
        shutil.rmtree(copy)
    shutil.copytree(package, copy, ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def _backend(name: str, use_fractional_gates: bool) -> BackendV2:
    if not isinstance(name, str):
        raise TypeError(f"backend_name must be a name such as 'fake_manila', not {name!r}.")
    if not is_fake(name):
        from qiskit_serverless import get_runtime_service

        return get_runtime_service().backend(name, use_fractional_gates=use_fractional_gates)
    return fake_backend(name)


def _report(stage: str) -> None:
    from qiskit_serverless import Job, update_status

    try:
        update_status(getattr(Job, stage))
    except OSError:  # A lost status update must not end a run that is being paid for.
        logger.warning("The status %s did not reach the gateway.", stage, exc_info=True)


def _report_until_final(job: ICZNEJob) -> None:
    """Report the job's status until it ends. On an error, stop: ``result`` retries for longer."""
    start = time.monotonic()
    shown = Status.QUEUED
    try:
        while (status := job.status()) not in FINAL:
            if status != shown:
                _report("EXECUTING_QPU" if status is Status.RUNNING else "WAITING_QPU")
                shown = status
            time.sleep(min(10.0, 0.05 + (time.monotonic() - start) / 10))
    except Exception:
        logger.warning("The job's status is unknown. Waiting for its result.", exc_info=True)


def run_function(
    pubs: Iterable[Any],
    backend_name: str,
    options: dict[str, Any] | None = None,
    precision: float | None = None,
    use_fractional_gates: bool = False,
    save_to: str | None = None,
) -> PrimitiveResult:
    """Run the estimator inside a Serverless function, and report its stages to the gateway.

    These are also the arguments of the ready-made function.

    Args:
        pubs: Estimator PUBs, native to the backend.
        backend_name: An IBM backend, or a fake one such as ``"fake_manila"`` to rehearse on.
        options: See `ICZNEOptions`.
        precision: As for `ICZNEEstimator.run`.
        use_fractional_gates: Passed on when the backend is fetched.
        save_to: A file, such as ``"/data/run.iczne"``, to keep the run and its samples in. It sets
            the option of that name.
    """
    _report("OPTIMIZING_HARDWARE")
    checked = coerce_options(options)
    if save_to is not None:
        checked.save_to = save_to
    estimator = ICZNEEstimator(_backend(backend_name, use_fractional_gates), checked)
    job = estimator.run(pubs, precision=precision)
    try:
        _report("WAITING_QPU")
        _report_until_final(job)
        _report("POST_PROCESSING")
        return job.result()
    except Exception as error:
        error.add_note(f"The sampler jobs are {job.sampler_job_ids}. Some may still be queued.")
        raise


def main() -> None:
    """Read the function's arguments, run it, and save its result.

    Raises:
        RuntimeError: If Serverless refuses the result, which it would otherwise lose in silence.
    """
    from qiskit_serverless import get_arguments, save_result

    if not save_result(run_function(**get_arguments())):
        raise RuntimeError("Serverless could not save the result. Pass save_to to keep the run.")
