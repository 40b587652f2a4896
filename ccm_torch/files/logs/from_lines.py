"""Reports among a base station's other log lines, as `CQI 7, PMI (15,0)` or `cqi=7 pmi=3`."""

import re
from functools import cache
from pathlib import Path

from ccm_torch.core.limits import MAX_TABLE_BYTES
from ccm_torch.files.containers.tables import Table, column_name
from ccm_torch.files.containers.text import read_text
from ccm_torch.files.logs.fields import is_report

_PAIR = re.compile(
    r"\b(\w+(?= ?=)|ue|rnti|cqi|ri|pmi)[ =:]+(\[[^\]]*\]|[+-]?\d[\w.+-]*|[0-9a-f]{4}\b)", re.I
)
_PACKED = re.compile(r"\bpmi[ =:]+\((\d+), ?(\d+)\)", re.I)


def labelled_table(path: Path) -> Table | None:
    reports, suffices = [], cache(lambda titles: is_report([*map(column_name, titles)]))
    for line, text in enumerate(read_text(path, MAX_TABLE_BYTES).split("\n"), 1):
        if "cqi" in text.lower():
            pairs = _PAIR.findall(_PACKED.sub(r"pmi_x1=\1 pmi_x2=\2", text))
            if suffices(tuple(report := dict(pairs))):
                reports.append((line, report))
    titles = list(dict.fromkeys(name for _, report in reports for name in report))
    rows = [(line, [report.get(name, "") for name in titles]) for line, report in reports]
    # One such line may be the title of a table.
    return Table([*map(column_name, titles)], rows, False, titles) if len(rows) > 1 else None
