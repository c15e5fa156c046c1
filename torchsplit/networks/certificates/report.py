"""A certificate: plain data that prints as a report."""

import json
import math
import sys
import textwrap
import unicodedata
from typing import Any, Literal

import torch

from ...checks import show
from ...component import Evidence
from ...spaces import Scalar

_HEADINGS = {
    "proved": "Proved, by construction or by a check at this call",
    "declared": "Declared by the user (torchsplit.audit searches for counterexamples)",
    "unknown": "Unknown",
}
_MARKS = {"proved": "", "declared": " [as declared]", "unknown": " [not shown]"}
_UNPROVED = {
    "calibrated": "Calibrated, so true with a probability on data like the calibration's",
    "measured": "Measured at this call, and not proved",
}

GAIN = "gain at most"
"""The label of a Lipschitz bound."""

_SPELLED = {"∈": "in", "−": "-", "⁻": "^-", "≤": "<=", "≥": ">=", "‖": "||", "□": "[]", "⊥": "_|_", "λ": "lambda"}


def weakest(*evidence: Evidence) -> Evidence:
    """The weakest of several kinds of evidence."""
    return "unknown" if "unknown" in evidence else "declared" if "declared" in evidence else "proved"


def is_positive(constant: Scalar | None) -> bool:
    """Whether an operator has a constant for every sample. A tensor holds 0 where it has none."""
    return constant is not None and bool(torch.as_tensor(constant, dtype=torch.float64, device="cpu").gt(0).all())


def claim(
    statement: str, evidence: Evidence | Literal["calibrated", "measured"], value: Scalar | None = None, **more: Any
) -> dict[str, Any]:
    """A hypothesis or conclusion. A ``label`` is printed before the value. NaN shows nothing, whatever the evidence."""
    if value is not None and torch.as_tensor(value).isnan().any():
        statement, evidence = f"{statement} (its value is NaN)", "unknown"
    return {"statement": statement, "evidence": evidence, "value": plain(value), **more}


def plain(value: Scalar | None) -> Any:
    """A number, or a list with one for each sample. JSON has no infinity, so one that is not finite is ``None``."""
    if value is None:
        return None
    numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().flatten().tolist()
    numbers = [number if math.isfinite(number) else None for number in numbers]
    return numbers[0] if len(numbers) == 1 else numbers


class Certificate(dict[str, Any]):
    """What `certify` found: a dictionary that `json.dumps` takes, whose entries are also attributes.

    Attributes:
        network: the kind of network.
        covers: what the conclusions are about. ``"output"``: there is a bound on what the call returns. ``"guide"``:
            there is such a bound for a fixed guide. ``"limit"``: neither, so nothing is proved of this output.
        summary: the same in a plain sentence, with which the printed report begins.
        method: the method, with its wrappers.
        problem: the inclusion that it solves, without the terms that were left out.
        theorem: the statement that applies.
        status: the weakest evidence among the hypotheses: ``"proved"``, ``"declared"`` or ``"unknown"``.
        hypotheses: each with its ``statement``, ``evidence`` and ``value``, and a step with its ``limit`` too.
        conclusions: what follows, each with its ``name``, ``statement``, ``evidence`` and ``value``. None is drawn
            from an unknown hypothesis.
        error_bound: a bound on the output's distance from the solution, for each sample, or ``None``.
        lipschitz: a bound on the gain in the measurement, or ``None``. For an unrolled network it is the output's, and
            for an equilibrium the exact solution's.
        residual: for an unrolled network, the relative residual after its last layer.
        taken: for a safeguarded one, the share of the samples that took each layer's proposal.
        margins: for each bounded step, the share of its range that is left.
        notes: the limits of the above.
        networks: for a module of your own, the certificate of each splitting network, `Projection` or `Confined` that
            it ran, with its ``name``.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A certificate has no {name!r}. It has {', '.join(self)}.")
        return self[name]

    def to_dict(self) -> dict[str, Any]:
        """A deep copy as a plain dictionary."""
        return json.loads(self.to_json())

    def to_json(self) -> str:
        """The report as strict JSON."""
        return json.dumps(self, ensure_ascii=False, allow_nan=False, indent=2)

    def __str__(self) -> str:
        # A console such as Windows's cannot print every symbol.
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return "".join(_printable(symbol, encoding) for symbol in self._text())

    def _text(self) -> str:
        modular = "networks" in self and not self.conclusions
        what = f"runs {self.method}" if modular else f"{self.method} for {self.problem}"
        only_limit = self.covers == "limit" and self.status != "unknown"
        about = " (this is about the conditions for convergence, and not about this output)" * only_limit
        lines = [f"{self.network}: {what}", self.summary, f"Status: {self.status}{about}"]
        if not modular:
            lines.append(f"Theorem: {self.theorem}")
            for evidence, heading in _HEADINGS.items():
                lines += _section(heading, [_line(item) for item in self.hypotheses if item["evidence"] == evidence])
            follows = [_line(c) + _MARKS[c["evidence"]] for c in self.conclusions if c["evidence"] in _MARKS]
            lines += _section("What follows", follows or ["Nothing is certified."])
            for evidence, heading in _UNPROVED.items():
                lines += _section(heading, [_line(item) for item in self.conclusions if item["evidence"] == evidence])
        lines += _section("Notes", self.notes)
        for part in self.get("networks", []):
            heading = f"The submodule named {part.name!r}:" if part.name else "Built in the call:"
            lines += ["", heading, textwrap.indent(part._text(), "    ")]
        return "\n".join(lines)


def stated(network: str, **entries: Any) -> Certificate:
    """A certificate with these entries, and the others empty. It covers the output, unless they say otherwise."""
    empty: dict[str, Any] = dict.fromkeys(["error_bound", "lipschitz", "residual", "taken"])
    empty |= {"hypotheses": [], "conclusions": [], "margins": {}, "notes": []}
    status = weakest(*[item["evidence"] for item in entries.get("hypotheses", [])])
    return Certificate({"network": network, "covers": "output", "status": status} | empty | entries)


def of_module(kind: str, networks: list[Certificate], summary: str, covers: str = "limit") -> Certificate:
    """The certificate of a module that runs these networks."""
    so = f", so nothing of the output of {kind}" * (covers == "limit")
    margins = [item for part in networks for item in part.margins.items()]
    return stated(
        kind,
        covers=covers,
        summary=summary,
        method=", ".join(dict.fromkeys(part.method for part in networks)) or "no splitting network",
        problem="; ".join(dict.fromkeys(part.problem for part in networks)),
        theorem="; ".join(dict.fromkeys(part.theorem for part in networks)),
        status=weakest(*[part.status for part in networks]) if networks else "unknown",
        hypotheses=[item for part in networks for item in part.hypotheses],
        margins={name: min(value for other, value in margins if other == name) for name, _ in margins},
        notes=[
            f"Nothing is claimed of the code around the splitting networks{so}.",
            "Each network's certificate holds its operators fixed, and the status is the weakest of theirs.",
        ],
        networks=networks,
    )


def _printable(symbol: str, encoding: str) -> str:
    if symbol.encode(encoding, "ignore"):
        return symbol
    name = unicodedata.name(symbol, "").split()
    return (
        _SPELLED.get(symbol)
        or (name[-1].lower() if "GREEK" in name else unicodedata.normalize("NFKD", symbol))
        .encode("ascii", "replace")
        .decode()
    )


def _section(heading: str, items: list[str]) -> list[str]:
    return ["", f"{heading}:", *[f"  - {item}" for item in items]] if items else []


def _line(item: dict[str, Any]) -> str:
    if item["value"] is None:
        return item["statement"]
    limit = f" < {shown(item['limit'])}" if "limit" in item else ""
    label = f"{item['label']} " if "label" in item else ""
    return f"{item['statement']}: {label}{shown(item['value'])}{limit}"


def shown(value: Any) -> str:
    """A plain value as text."""
    numbers = value if isinstance(value, list) else [value]
    return show(torch.tensor([math.inf if n is None else n for n in numbers], dtype=torch.float64, device="cpu"))
