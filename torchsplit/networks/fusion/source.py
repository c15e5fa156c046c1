"""C++ for the formulas of a step, cut into stages that each need only finished rows of the ones before."""

from pathlib import Path

from torch import Tensor

from .symbols import Data, Formula, Given, Neighbour, Node


class Source:
    """The program that computes ``results``, one for each plane of the state.

    Attributes:
        text: it does not depend on any value or size, so new weights and images need no new compilation.
        data: the planes that it reads, in the order in which it numbers them.
        stages: their number.
    """

    def __init__(self, results: list[Node], real: str) -> None:
        self.data: list[Tensor] = []
        self._stage: dict[Node, int] = {}
        self._kept: dict[Node, int] = {}
        self._depth = 1
        self.stages = 1 + max(map(self._stage_of, results))
        # The last stage goes first, since it decides what the earlier ones must keep.
        bodies = [self._body(stage, results) for stage in reversed(range(self.stages))]
        sizes = f"constexpr int PLANES = {len(results)}, KEPT = {len(self._kept)}, STAGES = {self.stages};"
        sizes += f"\nconstexpr int DEPTH = {self._depth};  // The rows of a plane that are in use at once."
        driver = Path(__file__).with_name("rows.cpp").read_text("utf-8")
        self.text = "\n".join(
            [f"using real = {real};", sizes, driver, "static void stage(int n, const Row& at) {", *bodies, "}"]
        )

    def _stage_of(self, node: Node) -> int:
        if node not in self._stage:
            if isinstance(node, Neighbour):
                self._stage[node] = 0 if isinstance(node.of, Given) else self._stage_of(node.of) + 1
            else:
                self._stage[node] = max(map(self._stage_of, node.inputs)) if isinstance(node, Formula) else 0
        return self._stage[node]

    def _body(self, stage: int, results: list[Node]) -> str:
        each_row: list[str] = []
        each_pixel: list[str] = []
        names: dict[Node, str] = {}

        def define(lines: list[str], kind: str, value: str) -> str:
            name = f"v{len(each_row) + len(each_pixel)}"
            lines.append(f"{kind} {name} = {value};")
            return name

        def stored(node: Node, down: int = 0, across: int = 0) -> str:
            written = self._stage[results[node.plane]] - self.stages if isinstance(node, Given) else self._stage[node]
            self._depth = max(self._depth, stage - written - down + 1)
            if isinstance(node, Given):
                row = f"at.state({node.plane}, {down})"
            else:
                row = f"at.kept({self._kept.setdefault(node, len(self._kept))}, {down})"
            return f"{define(each_row, 'const real*', row)}[{('j', 'j + right', 'j - left')[across]}]"

        def expression(node: Node) -> str:
            if isinstance(node, Data):
                self.data.append(node.values)
                row = f"at.data({len(self.data) - 1})"
                if node.values.stride(2) == 0 or node.values.shape[2] == 1:
                    return define(each_row, "const real", f"*{row}")
                return f"{define(each_row, 'const real*', row)}[j]"
            if isinstance(node, Neighbour):
                return stored(node.of, node.down, node.across)
            if isinstance(node, Given) or self._stage[node] < stage:
                return stored(node)
            return node.code.format(*map(value, node.inputs))

        def value(node: Node) -> str:
            if node not in names:
                names[node] = define(each_pixel, "const real", expression(node))
            return names[node]

        targets = [(f"at.result({n})", node) for n, node in enumerate(results)]
        targets += [(f"at.kept({n}, 0)", node) for node, n in self._kept.items()]
        writes = [
            f"{define(each_row, 'real*', row)}[j] = {value(node)};"
            for row, node in targets
            if self._stage_of(node) == stage
        ]
        loop = ["each_pixel(at.width, [=](int64_t j, bool left, bool right) INLINE {", *each_pixel, *writes, "});"]
        return "\n".join([f"if (n == {stage}) {{", "const bool up = at.up(), down = at.down();", *each_row, *loop, "}"])
