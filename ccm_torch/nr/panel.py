"""The geometry of a dual-polarised antenna panel, and of the CSI-RS ports."""

import re
from dataclasses import dataclass
from typing import Self

from ccm_torch.core.errors import InputError
from ccm_torch.core.limits import MAX_ANTENNAS, check_limit

# (N1, N2) of TS 38.214 table 5.2.2.2.1-2 by port count, the default first; (1, 1) is two ports.
PORT_LAYOUTS = {
    2: [(1, 1)],
    4: [(2, 1)],
    8: [(2, 2), (4, 1)],
    12: [(3, 2), (6, 1)],
    16: [(4, 2), (8, 1)],
    24: [(4, 3), (6, 2), (12, 1)],
    32: [(4, 4), (8, 2), (16, 1)],
}
MAX_RANK = 4
ANTENNA_ORDERS = ("vhp", "hvp", "pvh", "phv", "vph", "hpv")


@dataclass(frozen=True)
class Panel:
    """N1 `columns` by N2 `rows` in two polarisations; index = pol·N1·N2 + column·N2 + row."""

    columns: int
    rows: int

    def __str__(self) -> str:
        return f"{self.columns}x{self.rows}"

    @property
    def size(self) -> int:
        return 2 * self.columns * self.rows

    @property
    def oversampling(self) -> tuple[int, int]:
        """(O1, O2)."""
        return (4 if self.columns > 1 else 1, 4 if self.rows > 1 else 1)

    @property
    def reshapings(self) -> list["Panel"]:
        """Every panel of as many antennas."""
        half = self.size // 2
        return [Panel(half // rows, rows) for rows in range(1, half + 1) if half % rows == 0]

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `8x2`, or `8x2x2` with the polarisations spelt out."""
        match = re.fullmatch(r"([1-9][0-9]{0,8})x([1-9][0-9]{0,8})(x2)?", text.lower())
        if not match:
            raise InputError(f"'{text}' is not a layout: write COLUMNSxROWS, such as 8x2")
        panel = cls(int(match[1]), int(match[2]))
        check_limit("antennas", panel.size, MAX_ANTENNAS)
        return panel

    def reordering(self, order: str) -> list[int]:
        """Indices that take antennas stored in `order` (fastest axis first) to `vhp`."""
        sizes = {"v": self.rows, "h": self.columns, "p": 2}
        first, second, third = tuple(order)
        stride = {first: 1, second: sizes[first], third: sizes[first] * sizes[second]}
        return [
            polarisation * stride["p"] + column * stride["h"] + row * stride["v"]
            for polarisation in range(2)
            for column in range(self.columns)
            for row in range(self.rows)
        ]


def panel_for(antennas: int, layout: str | None = None) -> Panel:
    """The named panel; unnamed, two rows from 16 antennas on, which makes 32 the paper's 8x2."""
    check_limit("antennas", antennas, MAX_ANTENNAS)
    rows = 2 if antennas >= 16 and antennas % 4 == 0 else 1
    panel = Panel.parse(layout) if layout else Panel(antennas // (2 * rows), rows)
    if panel.size != antennas:
        raise InputError(
            f"{antennas} antennas do not fill a dual-polarised {panel} panel; set --panel"
        )
    return panel


def port_layout(ports: int, layout: str | None = None) -> Panel:
    """The Type I layout (N1, N2) of `ports` CSI-RS ports."""
    if ports not in PORT_LAYOUTS:
        raise InputError(f"Type I has no codebook for {ports} ports, only for {[*PORT_LAYOUTS]}")
    allowed = [Panel(*shape) for shape in PORT_LAYOUTS[ports]]
    chosen = Panel.parse(layout) if layout else allowed[0]
    if chosen not in allowed:
        raise InputError(
            f"{ports} ports are laid out as {' or '.join(map(str, allowed))}, not {chosen}"
        )
    return chosen
