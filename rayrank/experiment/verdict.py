"""A run's results in sentences: what it reached, and why it fell short."""

from collections.abc import Mapping
from typing import Any

from rayrank.graph.graph import counted
from rayrank.graph.ranking import format_bound
from rayrank.network.host import TRAFFIC_GROUPS_MAX
from rayrank.network.timeline import Timeline
from rayrank.protocol.plan import Plan
from rayrank.runtimes.job import Result
from rayrank.scenario.keys import PageScenario, Scenario

_WAITERS_SHOWN = 8
_ENDINGS = {
    "steps": "made its steps",
    "tolerance": "reached its tolerance",
    "all_stopped": "ended with every page stopped",
    "time_limit": "reached its time limit",
    "interrupted": "was interrupted",
    "precision": "reached the limit of floating point",
}


def describe(summary: Mapping[str, Any]) -> list[str]:
    """A summary in a few lines."""
    groups, messages = summary["groups"], summary["messages"]
    where = "on Ray" if summary["runtime"] == "ray" else "in sim"
    at_pages, steps = summary.get("level") == "pages", counted(summary["steps"], "step")
    nodes, length = f"with {counted(groups, 'group')} {where}", f"{steps} in"
    if at_pages:
        carriers = where if groups == 1 else f"{where} with {groups:,} groups"
        nodes = f"among {counted(summary['pages'], 'page')} {carriers}"
        length = f"{steps}, or {summary['time_ms']:,.10g} emulated ms, took"
    ending = _ENDINGS[summary["stop_reason"]]
    lines = [f"{summary['scheme']} {nodes} {ending}: {length} {summary['wall_seconds']:.1f} s."]
    lines.append(_agreement(summary) if summary["error_bound"] is None else _accuracy(summary))
    if measures := summary.get("measures"):
        shown = (
            f"{name} {'NaN' if v is None else format(v, '.4g')}" for name, v in measures.items()
        )
        lines.append(f"Measures: {', '.join(shown)}.")
    if summary["stopped_pages"]:
        lines.append(f"{summary['stopped_pages']:,} of {summary['pages']:,} pages stopped.")
    if summary.get("down_pages"):
        lines.append(f"Pages that were down at the end: {summary['down_pages']:,}.")
    fates = {fate: fate for fate in ("lost", "duplicated", "resent")}
    fates["in_flight"] = "still in flight"
    faults = [f"{messages[key]:,} {fate}" for key, fate in fates.items() if messages.get(key)]
    sent = f"sent {messages['sent']:,} messages" + (f" ({', '.join(faults)})." if faults else ".")
    if at_pages:
        delay = f" Their mean delay was {summary['delay_ms_mean']:.3g} ms." * bool(
            messages["delivered"]
        )
        lines.append(f"The pages handled {summary['events']:,} events and {sent}{delay}")
    else:
        lines.append(
            f"{summary['values']:,} values crossed links; {summary['cross_share']:.0%} of the "
            f"links cross groups, which {sent}"
        )
    if summary["restarts"]:
        lines.append(f"Restarts after crashes: {summary['restarts']:,}.")
    return lines


def _accuracy(summary: Mapping[str, Any]) -> str:
    line = f"L1 error at most {format_bound(summary['error_bound'])}"
    if summary["error_l1"] is not None:
        measured = "from your reference" if summary.get("own_reference") else "measured"
        line += f" ({measured} {summary['error_l1']:.2g}; largest {summary['error_linf']:.2g})"
    line += f"; sum before normalising {summary['sum']:.4g}"
    if summary["tol"] is not None:
        line += f"; {'' if summary['converged'] else 'not '}converged to {summary['tol']:g}"
    return f"{line}."


def _agreement(summary: Mapping[str, Any]) -> str:
    """Pages can agree on a wrong value, so this never speaks of convergence."""
    line, value = f"Spread of the values {summary['spread']:.3g}", summary.get("agreed_on")
    if value is not None:
        shown = (
            f"[{', '.join(f'{v:.6g}' for v in value)}]"
            if isinstance(value, list)
            else f"{value:.6g}"
        )
        line += f"; agreed on {shown} to within {summary['tol']:g}"
    elif summary["tol"] is not None:
        line += f"; not agreed to within {summary['tol']:g}"
    if summary["error_linf"] is not None:
        line += f"; up to {summary['error_linf']:.3g} from the reference"
    return f"{line}."


def shortfalls(
    scenario: Scenario, plan: Plan, result: Result, summary: dict[str, Any], stall: str | None
) -> list[str]:
    """Why a run that fell short did so."""
    reason, notes = summary["stop_reason"], []
    if isinstance(scenario, PageScenario):
        notes += _among_pages(scenario, summary)
    elif reason == "time_limit":
        timeline = scenario.timeline()
        waiting = {
            group: peers
            for group, peers in result.outcome.waiting.items()
            if not timeline.is_out(group, plan.time_limit_ms)
        }
        verb = "was waiting for" if waiting else "had no news from"
        waiting = waiting or _cut_off(timeline, plan)
        shown = list(waiting.items())[:_WAITERS_SHOWN]
        waits = [f"group {group} {verb} {_groups(peers)}" for group, peers in shown]
        if len(waiting) > len(waits):
            waits.append(f"likewise {len(waiting) - len(waits):,} more groups")
        notes.append(
            f"At the time limit of {plan.time_limit_ms:,.0f} ms, "
            f"{'; '.join(waits) or 'no group was waiting for another'}."
        )
        if faults := timeline.lasting_faults():
            notes.append(f"These faults never heal: {'; '.join(faults)}.")
    if summary["tol"] is not None and not summary["converged"]:
        advice = {
            "steps": "" if stall else " Allow more steps.",
            "all_stopped": " Use a smaller delta or a longer window.",
            "precision": " Rounding alone exceeds that tolerance.",
        }
        notes.append(
            f"Not converged to {summary['tol']:g}: the run {_ENDINGS[reason]} first."
            + advice.get(reason, "")
        )
        notes += [stall] if stall else []
    return notes


def _among_pages(scenario: PageScenario, summary: dict[str, Any]) -> list[str]:
    from rayrank.experiment.page_planning import lasting_faults

    notes, churn = [], scenario.churn
    if summary["stop_reason"] == "time_limit" and (faults := lasting_faults(scenario)):
        notes.append(f"These faults never heal: {'; '.join(faults)}.")
    crashes = any(event.kind.outage == "crash" for event in scenario.event)
    crashes |= churn is not None and churn.kind == "crash" and churn.share > 0
    if (
        scenario.termination
        and summary["stopped_pages"]
        and (crashes or summary["messages"]["lost"])
    ):
        notes.append(
            "A page tells its neighbours only once that it has stopped. In this run such a notice "
            f"can be {'forgotten in a crash' if crashes else 'lost'}, which biases the result."
        )
    return notes


def _cut_off(timeline: Timeline, plan: Plan) -> dict[int, tuple[int, ...]]:
    """Free-running groups never block, but this is whose news each lacked at the end."""
    now_ms, groups = plan.time_limit_ms, range(min(plan.groups, TRAFFIC_GROUPS_MAX))
    absent = {group for group in groups if timeline.is_out(group, now_ms)}

    def silent(source: int, target: int) -> bool:
        dead = timeline.conditions(source, target, now_ms).loss == 1
        return source in absent or dead or timeline.blocked(source, target, now_ms)

    lacking = {
        group: tuple(peer for peer in groups if peer != group and silent(peer, group))
        for group in groups
        if group not in absent
    }
    return {group: peers for group, peers in lacking.items() if peers}


def _groups(groups: tuple[int, ...]) -> str:
    more = f" and {len(groups) - _WAITERS_SHOWN} more" if len(groups) > _WAITERS_SHOWN else ""
    return f"group{'s' * (len(groups) > 1)} {', '.join(map(str, groups[:_WAITERS_SHOWN]))}{more}"
