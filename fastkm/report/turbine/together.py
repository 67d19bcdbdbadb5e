"""What the turbines or periods of a comparison cannot know, as each is analysed alone."""

from collections.abc import Mapping
from dataclasses import replace

from fastkm.base.diagnostics import collected
from fastkm.data.series import Series
from fastkm.report.turbine.answer import doubts_about
from fastkm.report.turbine.comparison import TurbineSummary
from fastkm.wind import classify
from fastkm.wind.turbine.levels import warn_of_new_levels
from fastkm.wind.turbine.yields import LOSSES, Ledger

Parts = Mapping[str, TurbineSummary]


def with_losses_from(whole: Series, period: str, parts: Parts) -> Parts:
    """Take the losses of each "year" or "month" from the `whole` record."""
    operation = classify(whole)
    with collected() as noted:
        warn_of_new_levels(whole, operation)
    is_in_doubt = bool(doubts_about(operation, noted))
    judged = dict(parts)
    for found in Ledger(whole, operation).by(period):
        if part := parts.get(found.period):
            fields = *LOSSES.values(), "unconfirmed_loss", "availability"
            yields = [replace(part.yields[-1], **{name: getattr(found, name) for name in fields})]
            judged[found.period] = replace(part, yields=yields, is_in_doubt=is_in_doubt)
    return judged


def over_one_span(records: Mapping[str, Series], parts: Parts) -> Parts:
    """Give each turbine's time with data as a share of the time that all the records span."""
    if any(records[name].start is None for name in parts):
        return parts
    ends = {name: records[name].times_at([0, len(records[name]) - 1]) for name in parts}
    span = max(end for _, end in ends.values()) - min(start for start, _ in ends.values())
    spanned = {}
    for name, (start, end) in ends.items():
        own, share = parts[name].yields[-1], float((end - start) / span)
        own = replace(own, data_share=own.data_share * share, judged_share=own.judged_share * share)
        spanned[name] = replace(parts[name], yields=[own])
    return spanned
