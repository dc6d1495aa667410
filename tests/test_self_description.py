"""Objects say what they are, and a result turns into plain rows."""

import csv
import io

import numpy as np
import pytest
from helpers import BELL_PUB, isa_bell
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_iczne
from qiskit_iczne import ICZNEEstimator, ICZNEWarning, PubMetadata, to_rows


@pytest.mark.parametrize(
    "call",
    [
        "FoldGates(noise_factor=3.0)",
        "FoldGates(noise_factor=1.5, gates=['cx'], seed=4)",
        "FoldGates(noise_factor=3.0, layers=True, events=True)",
        "TwirlGates(neighbors=False, seed=0, parametric=True, measure=(0, 2))",
        "AppendInverse()",
        "AppendInverse(trim=True)",
    ],
)
def test_the_repr_of_a_pass_is_the_call_that_made_it(call):
    assert repr(eval(call, vars(qiskit_iczne))) == call


def test_the_estimator_the_experiment_and_the_job_describe_themselves(server, backend):
    estimator, server.hold = ICZNEEstimator(backend, {"seed": 3}), True
    assert repr(estimator) == "<ICZNEEstimator on ibm_stand_in: method='auto', seed=3>"
    experiment, job = estimator.prepare([BELL_PUB]), estimator.run([BELL_PUB])
    shots = f"{experiment.total_shots:,} shots"
    assert f"1 PUB(s), 1 job(s), {shots}, about" in repr(experiment)
    assert repr(job).endswith(f"on ibm_stand_in: 1 PUB(s), {shots}, 0 of 1 sampler jobs collected>")
    server.release()
    job.result()
    assert repr(job).endswith(", done>")


def test_rows_hold_each_value_with_its_flags_and_the_metadata_has_its_types():
    circuit = isa_bell()
    circuit.rz(Parameter("a"), 0)
    pubs = [(circuit, [["IIIXX"], ["IIIII"]], np.zeros((3, 1))), (isa_bell(), "IIIZI", None, 0.001)]
    options = {"adaptive": True, "total_shots": 3000, "default_precision": 0.2, "seed": 0}
    with pytest.warns(ICZNEWarning):
        result = ICZNEEstimator(FakeManilaV2(), options).run(pubs).result()
    rows = to_rows(result)
    assert [(row["pub"], row["index"]) for row in rows[2:]] == [
        *[(0, index) for index in ("0,2", "1,0", "1,1", "1,2")],
        (1, ""),
    ]
    assert [row["ev"] for row in rows] == [*result[0].data.evs.ravel(), result[1].data.evs]
    assert [row["reliable"] for row in rows] == [not row["flags"] for row in rows]
    assert (
        rows[-1]["flags"].split() == [each["code"] for each in result[1].metadata["reasons"]] != []
    )
    assert {type(value) for row in rows for value in row.values()} == {int, str, float, bool}
    writer = csv.DictWriter(text := io.StringIO(), rows[0])
    writer.writerows(rows)
    assert len(text.getvalue().splitlines()) == 7
    assert result[0].metadata.keys() == PubMetadata.__required_keys__
    assert result[1].metadata.keys() == PubMetadata.__annotations__.keys()
