"""The commands ``run``, ``show`` and ``resume``. Each takes the parsed arguments."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import qiskit_ibm_runtime
from qiskit.primitives import PrimitiveResult

from ..estimator import ICZNEEstimator
from ..execution.backends import fake_backend, is_fake, is_real
from ..execution.job import ICZNEJob
from ..results import analyze
from ..storage.reading import read_run
from .problem import Problem
from .report import Report, as_json, as_text, describe


def run(args: Namespace) -> None:
    """Mitigate the observables of a file. All input is checked before any shot is spent."""
    real = is_real(args.device)
    save_to = args.save or (f"{args.file.stem}-{{job_id}}.iczne" if real else None)
    _check_outputs(args)
    problem = Problem.read(args.file, args.observable, args.device, args.seed)
    options = {"total_shots": args.shots, "max_qpu_seconds": args.max_qpu_seconds}
    estimator = ICZNEEstimator(problem.backend, options | {"seed": args.seed, "save_to": save_to})
    exact = problem.exact_values()
    if real:
        _confirm(estimator.prepare([problem.pub]).summary(), problem.backend.name, args.yes)
    with _naming_the_file(estimator):
        job = estimator.run([problem.pub])
        if real:
            print(f"The run is saved in {job._run.files[0].path}.", file=sys.stderr)
        result = _finish(job)
    shots = result[0].metadata["total_shots"]
    compared = {"exact": exact, "unmitigated": None if real else problem.unmitigated_values(shots)}
    _print(describe(job._run.snapshot(), result, compared), args)
    if args.plot:
        _plot(job, problem.labels, exact, args.plot)


def show(args: Namespace) -> None:
    """Print what a saved run holds. It asks no service, and spends nothing."""
    saved = read_run(args.file)
    has_all_samples = saved.complete and all(job.sampled for job in saved.jobs)
    result = saved.result
    if result is None and has_all_samples:
        result = analyze(saved.run_data)
    _print(describe(saved, result), args)


def resume(args: Namespace) -> None:
    """Finish a saved run on its own device, and keep its file up to date."""
    saved = read_run(args.file)
    if saved.packed is None:  # Only a run that has more to sample keeps its circuits.
        return show(args)
    name = saved.backend_name or ""
    began_on_service = saved.place is not None or is_real(name)
    if began_on_service:
        job, mode = ICZNEJob.load(args.file, qiskit_ibm_runtime.QiskitRuntimeService()), None
    elif is_fake(name):
        job, mode = ICZNEJob.load(args.file), fake_backend(name)
    else:
        raise ValueError(
            f"{args.file} began on {name or 'a sampler of its own'}, which this command cannot "
            "make. Finish it in Python, with ICZNEJob.load(path).resume(mode)."
        )
    job.save(args.file, follow=True)
    result = _finish(job.resume(mode, max_qpu_seconds=args.max_qpu_seconds))
    return _print(describe(job._run.snapshot(), result), args)


def _finish(job: ICZNEJob) -> PrimitiveResult:
    """Wait for the result, and then put the service's charges in the run's file."""
    # job.result() would also warn of flagged values, which the report lists anyway.
    result = job._wait(timeout=None)
    try:
        job._run.read_charges()
    except Exception as error:
        print(f"iczne: warning: The charge is not known: {error}", file=sys.stderr)
    job._run.record()
    return result


def _print(report: Report, args: Namespace) -> None:
    print(as_json(report) if args.json else as_text(report), flush=True)


def _confirm(cost: str, device: str, agreed: bool) -> None:
    """Show the cost, and raise unless the user agrees to it."""
    print(cost, file=sys.stderr)
    if agreed:
        return
    print(
        f"Run this on {device}, at your account's cost? [y/N] ", end="", file=sys.stderr, flush=True
    )
    try:
        answer = input()
    except (EOFError, OSError):
        answer = ""
        print(file=sys.stderr)
    if answer.strip().lower() not in ("y", "yes"):
        raise ValueError("Nothing was sent. Answer y, or give --yes, to run it.")


@contextmanager
def _naming_the_file(estimator: ICZNEEstimator) -> Iterator[None]:
    """Add to any error or interrupt where the run has been saved."""
    try:
        yield
    except BaseException as error:
        if (job := estimator.last_job) is not None and job._run.files:
            path = job._run.files[0].path
            error.add_note(f"The run is saved in {path}, and iczne resume finishes it.")
        raise


def _check_outputs(args: Namespace) -> None:
    """Check that the files of ``--save`` and ``--plot`` can be written, and replace no other."""
    taken = {args.file.resolve(): "the circuit's own file"}
    for option, path in (("--save", args.save), ("--plot", args.plot)):
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"Cannot write {path}: it must name a file in a folder that is writable."
            )
        if path.resolve() in taken:
            raise ValueError(f"{path} is {taken[path.resolve()]}. Choose another name.")
        taken[path.resolve()] = f"the file of {option}"
    if args.plot:
        _check_plot(args.plot)


def _check_plot(path: Path) -> None:
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ValueError("--plot needs: pip install matplotlib") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot draw into {path}. End its name with .png, .svg or .pdf.")


def _plot(job: ICZNEJob, labels: Sequence[str], exact: Sequence[float] | None, path: Path) -> None:
    """Draw each observable's fit, one below the other."""
    from matplotlib.figure import Figure

    from ..visualization import plot_extrapolation

    figure = Figure(figsize=(6.4, 4 * len(labels)), layout="constrained")
    for index, axes in enumerate(figure.subplots(len(labels), squeeze=False)[:, 0]):
        try:
            plot_extrapolation(job, axes, index=index, exact=exact[index] if exact else None)
        except ValueError as error:  # There was nothing to extrapolate.
            axes.text(0.5, 0.5, str(error), ha="center", wrap=True, transform=axes.transAxes)
            axes.set_axis_off()
        axes.set_title(labels[index])
    figure.savefig(path, dpi=150)
