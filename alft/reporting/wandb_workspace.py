"""The wandb view that opens with the trade-off, and groups runs by what was swept."""

import wandb_workspaces.reports.v2 as reports
import wandb_workspaces.workspaces as workspaces

SECTIONS = {
    "Held-out accuracy": ("eval/accuracy", "eval/greedy_accuracy", "eval/majority_accuracy"),
    "Calibration": ("eval/brier_score", "eval/calibration_error", "eval/confident_accuracy"),
    "Sharpening within a prompt": ("eval/answer_entropy", "eval/collision", "train/unanimous_rate"),
    "One answer for all prompts": (
        "eval/top_answer_share",
        "train/answer_drift",
        "train/cross_prompt_agreement",
        "train/answer_variety",
    ),
    "Open questions": ("eval/distinct_right_answers", "train/distinct_right_answers"),
    "Target": (
        "eval/target_distance",
        "eval/target_distance_floor",
        "eval/off_target_rate",
        "train/off_target_rate",
    ),
    "Training": (
        "train/accuracy",
        "train/no_answer_rate",
        "train/text_answer_rate",
        "train/cut_off_rate",
        "train/length",
        "train/kl",
        "train/grad_norm",
    ),
}
PASS_AT_K = r"^eval/pass_at_\d+$"
"""Which k there are depends on eval.samples."""
GROUPED_BY = ("game", "mode", "variant")
"""A run's variant names its estimator, its K, and any other setting that its sweep has varied."""


def build_workspace(entity: str, project: str) -> workspaces.Workspace:
    sections = [
        workspaces.Section(name=name, is_open=True, panels=[_curves(metric) for metric in metrics])
        for name, metrics in SECTIONS.items()
    ]
    passes = reports.LinePlot(title="pass@k", x="step", metric_regex=PASS_AT_K)
    sections[0].panels = [*sections[0].panels, passes]
    accuracy, passes_at_max = map(reports.SummaryMetric, ("eval/accuracy", "eval/pass_at_max"))
    trade_off = [
        reports.ScatterPlot(title="Accuracy against pass@k", x=passes_at_max, y=accuracy),
        reports.ScatterPlot(title="Accuracy by K", x=reports.Config("K"), y=accuracy),
        reports.ScatterPlot(title="pass@k by K", x=reports.Config("K"), y=passes_at_max),
    ]
    sections.insert(0, workspaces.Section(name="Trade-off", is_open=True, panels=trade_off))
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="Accuracy and its price",
        sections=sections,
        settings=workspaces.WorkspaceSettings(x_axis="step", max_runs=50),
        runset_settings=workspaces.RunsetSettings(
            groupby=[workspaces.Config(key) for key in GROUPED_BY]
        ),
    )


def as_json(workspace: workspaces.Workspace) -> str:
    """What `save()` would upload. The library has no public way to ask for it."""
    return str(
        workspace._to_model().spec.model_dump_json(by_alias=True, exclude_none=True, indent=1)
    )


def _curves(metric: str) -> reports.LinePlot:
    return reports.LinePlot(
        title=metric, x="step", y=[metric], groupby_aggfunc="mean", groupby_rangefunc="minmax"
    )
