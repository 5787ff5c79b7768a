"""`jaxcbm evaluate`."""

from jaxcbm._cli import studies
from jaxcbm._cli.options import Device, Json, Precision, StudyFile, computing
from jaxcbm._cli.printing import show
from jaxcbm._cli.terminal import working
from jaxcbm._io.options import with_policy
from jaxcbm._present.files import check_files


def evaluate(
    file: StudyFile,
    tau: studies.Tau = None,
    d_pm: studies.Threshold = None,
    m: studies.Cheap = None,
    first: studies.First = None,
    times: studies.Times = None,
    stages: studies.Stages = None,
    confirm: studies.Confirm = None,
    repairs: studies.Repairs = None,
    method: studies.Method = "exact",
    changes: studies.Changes = None,
    gauges: studies.Gauges = None,
    as_json: Json = False,
    precision: Precision = "float64",
    device: Device = "auto",
) -> None:
    """What a given policy costs, and how its cycles end.

    Options that are left out come from the study's [policy] table.
    """
    check_files({"study": file})
    import jax

    import jaxcbm as cbm
    from jaxcbm._present.given import describe_evaluation

    study = studies.open_study(file, changes, gauges)
    study = with_policy(
        study, confirm, tau=tau, d_pm=d_pm, m=m, first=first, times=times, stages=stages, repairs=repairs
    )
    policy = study.policy_in_use
    with computing(precision, device), working("Evaluating"):
        result = jax.device_get(cbm.evaluate(study.problem, policy, method=method))
        endings = jax.device_get(cbm.endings(study.problem, policy, method=method))
    show(describe_evaluation(study, result, endings, method), as_json)
