"""Generated CalculiX decks of one cantilever, in every type of element, and its closed form.

It lies along x, and is clamped at x = 0. With a Poisson's ratio of 0, beam theory holds there.
Its tip carries N along it, V across its depth, W across its width, or a torque T.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np

LENGTH, DEPTH, WIDTH, WALL = 500.0, 10.0, 6.0, 0.5
SIZES = {"N": 3000.0, "V": 20.0, "W": 10.0, "T": 4000.0}
DIRECTIONS = {"N": 1, "V": 2, "W": 3, "T": 4}
_MATERIAL = "*MATERIAL, NAME=STEEL\n*ELASTIC\n200000, {}\n*DENSITY\n8e-9\n*EXPANSION\n1e-5\n"
_RADIUS = 500 * LENGTH  # at which a ring of axisymmetric elements bends as a strip does

_SQUARE = [(0, 0), (2, 0), (2, 2), (0, 2)]
_HALVES = [[(0, 0), (2, 0), (2, 2)], [(0, 0), (2, 2), (0, 2)]]
# The corners at the ends of each edge, in the order of the midside nodes, by dimension and corners.
_EDGES = {
    (2, 3): "01 12 20",
    (2, 4): "01 12 23 30",
    (3, 4): "01 12 20 03 13 23",
    (3, 6): "01 12 20 34 45 53 03 14 25",
    (3, 8): "01 12 23 30 45 56 67 74 04 15 26 37",
}
# The shares of a uniform traction at a corner and at a midside node, by dimension and nodes.
_SHARES = {(2, 3): (1, 4), (3, 6): (0, 1), (3, 8): (-1, 4)}
_Point = tuple[int, ...]  # in halves of an element


@dataclass
class Cantilever:
    """One mesh. ``section`` is a beam's shape, or options of another element's section."""

    element: str
    section: str = ""
    deep: int = 2  # elements across the depth
    along: int = 20  # a linear element then misses 2.5% of the moment at the root
    poisson: float = 0.0

    @property
    def is_line(self) -> bool:
        return self.element[0] in "BTU"

    @property
    def has_rotations(self) -> bool:
        return self.element[0] in "BSU"

    @property
    def loads(self) -> str:
        """The loads that this element can carry."""
        if self.is_line:
            return "N" if self.element[0] == "T" else "NVWT"
        return "NVW" if self.has_rotations or "C3D" in self.element else "NV"

    def model(self) -> str:
        """The deck up to its supports."""
        nodes = "".join(f"{n}, {self._place(point)}\n" for point, n in self._numbers.items())
        text = f"*NODE, NSET=ALL\n{nodes}"
        if self.element[0] == "U":
            text += f"*USER ELEMENT, TYPE={self.element}, NODES={len(self._elements[0])}, "
            text += f"INTEGRATION POINTS={len(self._elements[0])}, MAXDOF=6\n"
        text += f"*ELEMENT, TYPE={self.element}, ELSET=PART\n"
        for number, points in enumerate(self._elements, 1):
            cells = [str(number), *(str(self._numbers[point]) for point in points)]
            text += ",\n".join(", ".join(cells[k : k + 16]) for k in range(0, len(cells), 16))
            text += "\n"
        for name, x in (("ROOT", 0), ("TIP", 2 * self.along)):
            text += f"*NSET, NSET={name}\n"
            text += "".join(f"{n}\n" for point, n in self._numbers.items() if point[0] == x)
        return text + _MATERIAL.format(self.poisson) + self._section()

    def supports(self) -> str:
        """The lines of *BOUNDARY."""
        if self.has_rotations:
            return "ROOT, 1, 6\n"
        if "C3D" in self.element:
            return "ROOT, 1, 3\n"
        return "ROOT, 1, 2\n" + {"T": "ALL, 2, 3\n", "M": "ALL, 3, 3\n"}.get(self.element[0], "")

    def forces(self, load: str, factor: float = 1.0) -> str:
        """The lines of *CLOAD that spread a load evenly over the tip."""
        shares: dict[_Point, float] = {}
        for points in self._elements:
            face = [point for point in points if point[0] == 2 * self.along]
            dimension = len(points[0])
            corners = [point for point in face if not any(k % 2 for k in point)]
            if len(corners) >= dimension:
                corner, midside = _SHARES.get((dimension, len(face)), (1, 0))
                for point in face:
                    shares[point] = shares.get(point, 0) + (corner if point in corners else midside)
        total = factor * SIZES[load] / sum(shares.values())
        if "CAX" in self.element:
            total *= 2 * np.pi * _RADIUS / WIDTH
        return "".join(
            f"{self._numbers[point]}, {DIRECTIONS[load]}, {total * share:.10g}\n"
            for point, share in shares.items()
        )

    def job(self, load: str, output: str = "") -> str:
        """A whole deck with one load."""
        step = f"*STEP\n*STATIC\n*CLOAD\n{self.forces(load)}*EL FILE{output}\nS\n*END STEP\n"
        return f"{self.model()}*BOUNDARY\n{self.supports()}{step}"

    def closed_form(self, load: str) -> float:
        """The highest von Mises stress: N / A, V L / Z, or √3 T / Zt."""
        d, w, t = DEPTH, WIDTH, WALL
        if self.section in ("CIRC", "PIPE"):
            bore = d - 2 * t if self.section == "PIPE" else 0
            modulus = np.pi * (d**4 - bore**4) / (32 * d)
            area, moduli = np.pi * (d**2 - bore**2) / 4, [modulus, modulus, 2 * modulus]
        elif self.section == "BOX":  # in torsion, Bredt's formula
            inner_d, inner_w = d - 2 * t, w - 2 * t
            area = d * w - inner_d * inner_w
            moduli = [(w * d**3 - inner_w * inner_d**3) / (6 * d)]
            moduli += [(d * w**3 - inner_d * inner_w**3) / (6 * w), 2 * (d - t) * (w - t) * t]
        else:  # in torsion, Saint-Venant's series
            n = np.arange(1, 40, 2)
            x = n * np.pi * d / (2 * w)
            stiffness = d * w**3 / 3 * (1 - 192 / np.pi**5 * w / d * np.sum(np.tanh(x) / n**5))
            shear = w * (1 - 8 / np.pi**2 * np.sum(1 / (n**2 * np.cosh(x))))
            area, moduli = d * w, [w * d**2 / 6, d * w**2 / 6, stiffness / shear]
        per_unit = {"N": 1 / area, "V": LENGTH / moduli[0], "W": LENGTH / moduli[1]}
        return float(SIZES[load] * per_unit.get(load, 3**0.5 / moduli[2]))

    def _section(self) -> str:
        owner = "ELSET=PART, MATERIAL=STEEL"
        if self.element[0] == "T":
            return f"*SOLID SECTION, {owner}\n{DEPTH * WIDTH}\n"
        if self.is_line:
            sizes = {
                "CIRC": [DEPTH, DEPTH],
                "PIPE": [DEPTH / 2, WALL],
                "BOX": [DEPTH, WIDTH, *[WALL] * 4],
                "GENERAL": [DEPTH * WIDTH, DEPTH * WIDTH**3 / 12, 0, WIDTH * DEPTH**3 / 12, 1],
            }.get(self.section, [DEPTH, WIDTH])
            card = f"*BEAM SECTION, {owner}, SECTION={self.section or 'RECT'}"
            return f"{card}\n{', '.join(map(str, sizes))}\n0, 1, 0\n"
        if self.section == "COMPOSITE":
            return "*SHELL SECTION, ELSET=PART, COMPOSITE\n" + f"{WIDTH / 2}, , STEEL\n" * 2
        kind = "SHELL" if self.has_rotations else "MEMBRANE" if "M3D" in self.element else "SOLID"
        text = f"*{kind} SECTION, {owner}, {self.section}".rstrip(", ") + "\n"
        if "C3D" not in self.element and "CAX" not in self.element:
            text += f"{WIDTH}\n"
        if self.section == "NODAL THICKNESS":
            text += f"*NODAL THICKNESS\nALL, {WIDTH}\n"
        return text

    def _place(self, point: _Point) -> str:
        x, y, z = (*point, 0, 0)[:3]
        start = _RADIUS if "CAX" in self.element else 0
        x_step, y_step = LENGTH / (2 * self.along), DEPTH / (2 * self.deep)
        return f"{start + x * x_step:.12g}, {y * y_step:.12g}, {z * WIDTH / 2}"

    @cached_property
    def _numbers(self) -> dict[_Point, int]:
        points = sorted({point for points in self._elements for point in points})
        return {point: number for number, point in enumerate(points, 1)}

    @cached_property
    def _elements(self) -> list[list[_Point]]:
        if self.is_line:
            steps = (0, 1, 2) if self.element.startswith(("B32", "T3D3")) else (0, 2)
            return [[(2 * i + k,) for k in steps] for i in range(self.along)]
        n_nodes = int(re.findall(r"\d+", self.element)[-1])
        elements = []
        for corners, i, j in product(self._cell(n_nodes), range(self.along), range(self.deep)):
            points = np.array(corners)
            points[:, :2] += [2 * i, 2 * j]
            edges = _EDGES[points.shape[1], len(points)].split()
            middles = [points[list(map(int, edge))].sum(axis=0) // 2 for edge in edges]
            elements.append([tuple(map(int, point)) for point in [*points, *middles][:n_nodes]])
        return elements

    def _cell(self, n_nodes: int) -> list[list[_Point]]:
        """The corners of the elements that fill one square or cube."""
        if "C3D" not in self.element:
            return [list(corners) for corners in (_HALVES if n_nodes in (3, 6) else [_SQUARE])]
        if n_nodes not in (4, 10):
            bases = _HALVES if n_nodes in (6, 15) else [_SQUARE]
            return [[(x, y, z) for z in (0, 2) for x, y in base] for base in bases]
        tetrahedra = []
        for axes in permutations(2 * np.eye(3, dtype=int)):
            corners = np.cumsum([(0, 0, 0), *axes], axis=0)
            order = [0, 1, 2, 3] if np.linalg.det(axes) > 0 else [0, 2, 1, 3]
            tetrahedra.append([tuple(corner) for corner in corners[order]])
        return tetrahedra
