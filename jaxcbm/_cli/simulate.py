"""`jaxcbm simulate`."""

from typing import Annotated

from jaxcbm._cli import studies
from jaxcbm._cli.options import Device, Json, Precision, StudyFile, computing, option
from jaxcbm._cli.printing import show
from jaxcbm._cli.terminal import working
from jaxcbm._io.options import number, open_policy, with_policy
from jaxcbm._present.files import check_files


def simulate(
    file: StudyFile,
    tau: studies.Tau = None,
    d_pm: studies.Threshold = None,
    m: studies.Cheap = None,
    first: studies.First = None,
    times: studies.Times = None,
    stages: studies.Stages = None,
    confirm: studies.Confirm = None,
    repairs: studies.Repairs = None,
    cycles: Annotated[str, option("N", "How many units' lives to simulate.")] = "200000",
    seed: Annotated[int, option("S", "The same seed gives the same answer.")] = 0,
    changes: studies.Changes = None,
    gauges: studies.Gauges = None,
    as_json: Json = False,
    precision: Precision = "float64",
    device: Device = "auto",
    policy_file: studies.PolicyFile = None,
) -> None:
    """Check a policy by Monte Carlo, independently of `evaluate`.

    Options that are left out come from the study's [policy] table.
    """
    check_files({"study": file, "policy": policy_file})
    import jaxcbm as cbm
    from jaxcbm._model.problem import require_summable
    from jaxcbm._present.given import describe_simulation

    study = studies.open_study(file, changes, gauges)
    require_summable(study.problem)
    named = {
        "tau": tau,
        "d_pm": d_pm,
        "m": m,
        "first": first,
        "times": times,
        "stages": stages,
        "repairs": repairs,
    }
    saved = None if policy_file is None else open_policy(policy_file, confirm=confirm, **named)
    study = study if saved else with_policy(study, confirm, **named)
    policy, count = saved or study.policy_in_use, number("--cycles", cycles)
    with computing(precision, device), working("Simulating") as rename:
        result = cbm.simulate(
            study.problem,
            policy,
            key=seed,
            cycles=count,  # type: ignore[arg-type]
            progress=lambda done: rename(f"Simulating: {done:,} of {count:,.0f} cycles"),
        )
    show(describe_simulation(study, policy, result, seed), as_json)
