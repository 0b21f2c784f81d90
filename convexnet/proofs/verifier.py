"""Check a certificate: `python verifier.py FILE`. This file and python-flint are all that a proof
rests on. Numbers are integers, fractions, or intervals with rational ends; none is a float."""

from __future__ import annotations

import ast
import json
import math
import operator
import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations_with_replacement, product
from typing import Any

from flint import arb, ctx, fmpq, fmpq_mat, fmpz_mat

Point = tuple[int, ...]
Interval = tuple[Fraction, Fraction]
ctx.prec = 256


class Rejected(Exception):
    """A step of the proof fails."""


def require(holds: object, reason: str) -> None:
    if not holds:
        raise Rejected(reason)


def number(text: str) -> Fraction:
    pattern = r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"
    require(re.fullmatch(pattern, text, re.ASCII), f"{text!a} is no number")
    return Fraction(text)


# 1. Intervals. A function that is monotone in each argument has its extremes at a box's corners.


def span(*values: Any) -> Interval:
    """Return the least interval around integers, fractions and balls."""
    ends = []
    for x in values:
        require(not isinstance(x, arb) or abs(x) < 10**999, "a formula may be undefined or huge")
        ends += [_rational(x.lower()), _rational(x.upper())] if isinstance(x, arb) else [x]
    require(all(abs(x.numerator) + x.denominator < 2**65536 for x in ends), "a number is too long")
    return Fraction(min(ends)), Fraction(max(ends))


def _rational(exact: Any) -> Fraction:
    mantissa, exponent = map(int, exact.man_exp())
    require(exponent > -9999, "a formula may be too close to zero")
    return mantissa * Fraction(2) ** exponent


def ball(x: Fraction | int) -> Any:
    return arb(fmpq(x.numerator, x.denominator))


def corners(function: Callable[..., Any], *box: Interval) -> Interval:
    return span(*(function(*corner) for corner in product(*box)))


def power(x: Interval, y: Interval) -> Interval:
    if y[0] == y[1] and y[0].denominator == 1 and abs(y[0]) <= 64:
        zero = x[0] <= 0 <= x[1]
        require(y[0] >= 0 or not zero, "a formula may divide by zero")
        return span(*(end ** int(y[0]) for end in ((*x, Fraction(0)) if zero else x)))
    require(x[0] > 0, "a formula may take a power or root of a number that is not positive")
    return corners(lambda a, b: ball(a).sqrt() if 2 * b == 1 else ball(a) ** ball(b), x, y)


OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
MONOTONE = ("sqrt", "exp", "log", "asin", "acos", "atan", "sinh", "tanh", "erf")


def evaluate(text: str, value: Callable[[str], Interval] | None = None) -> Interval:
    """Enclose a formula, given an enclosure of each `value`, such as `area` or `dirichlet(2)`."""
    require(re.fullmatch(r"[\w.,()*/^+ -]+", text, re.ASCII), f"{text!r} is no formula")
    text = text.strip().replace("^", "**")

    def visit(node: ast.expr) -> Interval:
        match node:
            case ast.Constant():
                return span(number(text[node.col_offset : node.end_col_offset]))
            case ast.Name("pi" | "e" as name):
                return span(arb.pi() if name == "pi" else arb(1).exp())
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, x):
                return corners(operator.neg, visit(x)) if type(sign) is ast.USub else visit(x)
            case ast.BinOp(x, ast.Pow(), y):
                return power(visit(x), visit(y))
            case ast.BinOp(x, ast.Div(), y):
                return corners(operator.mul, visit(x), power(visit(y), span(-1)))
            case ast.BinOp(x, sign, y) if type(sign) in OPERATORS:
                return corners(OPERATORS[type(sign)], visit(x), visit(y))
            case ast.Call(ast.Name("min" | "max" as name), [x, y], []):
                return corners(min if name == "min" else max, visit(x), visit(y))
            case ast.Call(ast.Name("abs"), [x], []):
                low, high = visit(x)
                return span(max(low, -high, 0), max(high, -low))
            case ast.Call(ast.Name(name), [x], []) if name in MONOTONE:
                return corners(lambda end: getattr(ball(end), name)(), visit(x))
            case ast.Call(ast.Name("sin" | "cos" | "tan" | "cosh" as name), [x], []):
                return span(getattr(arb.union(*map(ball, visit(x))), name)())
        if value is None:
            raise Rejected(f"{text!r} is no constant")
        return value(ast.unparse(node))

    return visit(ast.parse(text, mode="eval").body)


# 2. The polygon or polytope, scaled so that its vertices are integers.


def minus(a: Point, b: Point) -> Point:
    return tuple(map(operator.sub, a, b))


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return sum(map(operator.mul, a, b))


def cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def normal(a: Point, b: Point, *c: Point) -> Point:
    """Return the outer normal of a side, or of a triangle, that runs counter-clockwise."""
    return cross(minus(b, a), minus(c[0], a)) if c else (b[1] - a[1], a[0] - b[0])


def products(rows: Any, vector: Point) -> list[int]:
    return list(map(int, (rows * fmpz_mat(len(vector), 1, vector)).entries()))


def edges_of(triangles: Sequence[Any]) -> dict[tuple[int, int], int]:
    """Return the triangle to the left of each directed edge."""
    edges = {e: n for n, (a, b, c) in enumerate(triangles) for e in ((a, b), (b, c), (c, a))}
    require(len(edges) == 3 * len(triangles), "two triangles lie on the same side of an edge")
    return edges


class Polytope:
    """A polygon or polytope with integer vertices, which is checked to be convex.

    If each face has all vertices behind it, the faces lie on the boundary of their hull. If they
    close up, they cover it a whole number of times, and one point shows that this number is 1.
    """

    def __init__(self, points: list[Point], faces: Sequence[Any]) -> None:
        self.points, self.dim, self.rows = points, len(points[0]), fmpz_mat(points)
        require(len(set(points)) == len(points), "a vertex is listed twice")
        if self.dim == 2:  # A second lap would list each extreme point again.
            faces = [(i, (i + 1) % len(points)) for i in range(len(points))]
        self.faces = [[points[i] for i in face] for face in faces]
        self.normals = [normal(*face) for face in self.faces]
        self.heights = [dot(n, face[0]) for n, face in zip(self.normals, self.faces, strict=True)]
        for n, height in zip(self.normals, self.heights, strict=True):
            require(any(n) and max(products(self.rows, n)) == height, "the body is not convex")
        require(sum(self.heights) > 0, "the body is flat")
        if self.dim == 3:
            self.edges, middle = edges_of(faces), tuple(map(sum, zip(*self.faces[0], strict=True)))
            require(all((b, a) in self.edges for a, b in self.edges), "the surface has a hole")
            for face, n in zip(self.faces[1:], self.normals[1:], strict=True):
                rays = [minus(tuple(3 * x for x in corner), middle) for corner in face]
                beside = any(dot(n, cross(rays[i - 1], rays[i])) < 0 for i in range(3))
                require(beside or dot(n, rays[0]), "the surface is covered twice")

    def volume(self) -> Interval:
        """The cones from the origin to the faces have the signed volumes height / d!."""
        return span(Fraction(sum(self.heights), math.factorial(self.dim)))

    def perimeter(self) -> Interval:
        return span(sum(ball(dot(n, n)).sqrt() for n in self.normals) / (self.dim - 1))

    def inertia(self) -> Interval:
        """With s = Σv, a cone has ∫x = vol · s/(d+1) and ∫|x|² = vol (|s|² + Σ|v|²)/(d+1)(d+2)."""
        d, sums = self.dim, [tuple(map(sum, zip(*face, strict=True))) for face in self.faces]
        squares = [sum(dot(v, v) for v in (s, *f)) for s, f in zip(sums, self.faces, strict=True)]
        first = [dot(self.heights, axis) for axis in zip(*sums, strict=True)]
        second = Fraction(dot(self.heights, squares), math.factorial(d + 2))
        return span(second - dot(first, first) / self.volume()[0] / math.factorial(d + 1) ** 2)

    def diameter(self) -> Interval:
        """The diameter is reached between two vertices."""
        lifted = fmpz_mat([(dot(v, v), *v) for v in self.points])
        far = (max(products(lifted, (1, *(-2 * x for x in v)))) + dot(v, v) for v in self.points)
        return span(ball(max(far)).sqrt())

    def min_width(self) -> Interval:
        """The least width lies between a face and a vertex, or in space between two skew edges. A
        plane along an edge e can support the body at an edge f only if f's faces turn both ways."""
        directions = list(self.normals)
        if self.dim == 3:
            pairs, normals = [(a, b) for a, b in self.edges if a < b], fmpz_mat(self.normals)
            edges = [minus(self.points[a], self.points[b]) for a, b in pairs]
            sides = [(self.edges[a, b], self.edges[b, a]) for a, b in pairs]
            rims = [
                {f for f, (left, right) in enumerate(sides) if turn[left] * turn[right] <= 0}
                for turn in (products(normals, edge) for edge in edges)
            ]
            skew = ((e, f) for e, rim in enumerate(rims) for f in rim if e < f and e in rims[f])
            directions += filter(any, (cross(edges[e], edges[f]) for e, f in skew))
        reach = ((products(self.rows, n), dot(n, n)) for n in directions)
        return span(ball(min(Fraction((max(h) - min(h)) ** 2, nn) for h, nn in reach)).sqrt())

    def inside(self, t: Fraction, centre: Any, sizes: list[Interval], box: bool) -> Fraction:
        """Return the least room that the vertices, times t, have in a box or a ball."""
        rays = [[t * x - c for x, c in zip(v, centre, strict=True)] for v in self.points]
        if box:
            return min(size[0] - 2 * abs(ray[i]) for i, size in enumerate(sizes) for ray in rays)
        return min(sizes)[0] ** 2 - max(dot(ray, ray) for ray in rays)

    def contains(self, t: Fraction, centre: Any, sizes: list[Interval], box: bool) -> Fraction:
        """Return the least room that a box or a ball has behind the faces, times t."""
        tops, rooms = [size[1] for size in sizes], []
        for n, height in zip(self.normals, self.heights, strict=True):
            radial = max(tops) * span(ball(dot(n, n)).sqrt())[1]
            reach = dot(tops, list(map(abs, n))) / 2 if box else radial
            rooms.append(t * height - dot(n, centre) - reach)
        return min(rooms)


# 3. Trial functions. On a triangle, one is Σ cₘ bᵐ, over the monomials of a degree in the
# barycentric coordinates b. A monomial is written as the list of its factors.


def outline(body: Polytope, nodes: list[Point], triangles: Sequence[Any]) -> list[tuple[int, int]]:
    """Return the mesh's outer edges. Triangles that all run counter-clockwise cover a point as
    often as their uncancelled edges wind around it; if those are the polygon's, they tile it."""
    edges = edges_of(triangles)
    outer = [(a, b) for a, b in edges if (b, a) not in edges]
    following = {nodes[a]: nodes[b] for a, b in outer}
    gap = "the mesh does not tile the polygon"
    require(len(following) == len(outer), gap)
    for (here, end), n, height in zip(body.faces, body.normals, body.heights, strict=True):
        while here != end:
            require(here in following and dot(n, following[here]) == height, gap)
            here = following.pop(here)
    require(not following, gap)
    return outer


def pencil(body: Polytope, nodes: list[Point], mesh: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    """Return matrices A ⪰ (∫∇vᵢ·∇vⱼ), M = (∫vᵢvⱼ) and (∫vᵢ), for functions shown to be in H¹₀:
    they agree along each inner edge, and vanish on the outer ones."""
    triangles, degree, blocks = mesh["triangles"], mesh["degree"], mesh["functions"]
    require(degree in range(1, 13) and len(blocks) == len(triangles), "the functions do not fit")
    monomials, count = list(combinations_with_replacement(range(3), degree)), len(blocks[0][0])
    top = math.factorial(2 * degree + 2)

    def integral(factors: Sequence[int], *derivatives: int) -> int:
        """Return top/(2|T|) ∫ bᵐ, which is top · m!/(|m| + 2)!; a derivative takes a factor out."""
        powers = Counter(factors) - Counter(derivatives)
        whole = math.prod(map(math.factorial, powers.values()))
        return top * whole // math.factorial(powers.total() + 2)

    def table(entry: Callable[[Point, Point], int]) -> Any:
        return fmpz_mat([[entry(m, n) for n in monomials] for m in monomials])

    def slopes(i: int, j: int) -> Any:
        return table(lambda m, n: m.count(i) * n.count(j) * integral(m + n, i, j))

    stiffness = {(i, j): slopes(i, j) for i, j in product(range(3), repeat=2)}
    mass, mean = table(lambda m, n: integral(m + n)), fmpz_mat([list(map(integral, monomials))])
    known = {
        tuple(sorted(name)): [0] * count
        for edge in outline(body, nodes, triangles)
        for name in combinations_with_replacement(edge, degree)
    }
    a, m, b = fmpz_mat(count, count), fmpz_mat(count, count), fmpz_mat(1, count)
    fine = 2**100 * math.ceil(body.volume()[0])
    for triangle, block in zip(triangles, blocks, strict=True):
        for monomial, row in zip(monomials, block, strict=True):
            same = known.setdefault(tuple(sorted(triangle[i] for i in monomial)), row) == row
            require(same, "a function jumps at an edge, or is not zero on the boundary")
        (p, q, r), c = (nodes[i] for i in triangle), fmpz_mat(block)
        sides, twice = (minus(r, q), minus(p, r), minus(q, p)), dot(normal(q, p), minus(r, p))
        require(twice > 0, "a triangle is flipped or flat")
        # ∇bᵢ·∇bⱼ is sideᵢ·sideⱼ/(2|T|)². Rounding 1/(2|T|) up adds a semi-definite matrix.
        first, *others = (part * dot(sides[i], sides[j]) for (i, j), part in stiffness.items())
        a += c.transpose() * sum(others, first) * c * (fine // twice + 1)
        m += c.transpose() * mass * c * twice
        b += mean * c * twice
    return fmpq_mat(a) / (top * fine), fmpq_mat(m) / top, fmpq_mat(b) / top


# 4. The functionals, and the statement.

DEGREES = {  # In the plane and in space: a dilation by t multiplies each by this power of t.
    "volume": (2, 3), "perimeter": (1, 2), "diameter": (1, 1), "min_width": (1, 1),
    "inertia": (4, 5), "torsion": (4,), "dirichlet": (-2,),
}  # fmt: skip
ALIASES = {"area": ("volume", "perimeter"), "surface_area": ("perimeter", "perimeter")}


class Proof:
    """The enclosures that a certificate proves. Its body is `scale` times the integer one. With a
    `dilation` such as `area == 1`, the scale is the real number at which that equation holds."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        require(content["format"] == 1, "its format is unknown; a newer release may read it")
        self.content, mesh = content, content["mesh"]
        lists = content["vertices"], mesh["nodes"] if mesh else []
        exact = [[tuple(map(number, row)) for row in rows] for rows in lists]
        self.unit = math.lcm(*{x.denominator for rows in exact for row in rows for x in row})
        points, nodes = ([tuple(int(x * self.unit) for x in row) for row in rows] for rows in exact)
        dims = {len(point) for point in points + nodes}
        require(dims == {2} or (dims == {3} and not mesh), "the points have the wrong dimension")
        self.body, self.known = Polytope(points, content["faces"]), dict[str, Interval]()
        require(mesh or not content["eigenvalues"], "it has eigenvalues and no mesh")
        if mesh:
            self.pencil = pencil(self.body, nodes, mesh)
            self.bound_solutions(content["eigenvalues"])
        self.scale = span(Fraction(1, self.unit))
        if content["dilation"]:
            name, target = content["dilation"].split(" == ")
            value, degree = self.unscaled(name)
            ratio = corners(operator.mul, evaluate(target), power(value, span(-1)))
            require(ratio[0] > 0, "no dilation meets its equation")
            self.scale = power(ratio, span(1 / degree))

    def bound_solutions(self, eigenvalues: Mapping[str, str]) -> None:
        """If ΛM − A is positive definite on the first k functions (Sylvester's criterion), they are
        independent, and λₖ ≤ Λ by the min–max principle. Any v has T ≥ (∫v)²/∫|∇v|². For the other
        sides, a strip of width h around the body gives λₖ > 9/h² and T ≤ area · h²/8."""
        (a, m, b), heights = self.pencil, [y for _, y in self.body.points]
        square, last = Fraction((max(heights) - min(heights)) ** 2), a.nrows() - 1
        for k, text in eigenvalues.items():
            bound = number(text) / self.unit**2
            rows = (m * fmpq(bound.numerator, bound.denominator) - a).tolist()
            require(1 <= int(k) <= len(rows), f"there are too few functions for eigenvalue {k}")
            for size in range(1, int(k) + 1):
                minor = fmpq_mat([row[:size] for row in rows[:size]]).det()
                require(minor > 0, f"the functions do not bound eigenvalue {k} by {text}")
            self.known[f"dirichlet({int(k)})"] = 9 / square, bound
        least = b[0, last] ** 2 / a[last, last]
        self.known["torsion"] = (
            Fraction(int(least.p), int(least.q)),
            self.body.volume()[0] * square / 8,
        )

    def unscaled(self, term: str) -> tuple[Interval, Fraction]:
        """Return a functional of the integer body, and its degree."""
        term = ALIASES[term][self.body.dim - 2] if term in ALIASES else term
        if term not in self.known:
            require(term in DEGREES and hasattr(Polytope, term), f"nothing here bounds {term}")
            self.known[term] = getattr(self.body, term)()
        return self.known[term], Fraction(DEGREES[term.partition("(")[0]][self.body.dim - 2])

    def value(self, term: str) -> Interval:
        value, degree = self.unscaled(term)
        return corners(operator.mul, value, power(self.scale, span(degree)))

    def margin(self, constraint: str) -> Fraction:
        """Return a number that is not negative only if the constraint holds."""
        region = re.fullmatch(r"(inside|contains) (box|ball)\((.*?)\)(?: at \((.*)\))?", constraint)
        if region:
            lists = (text.split(",") for text in (region[3], region[4] or "0"))
            numbers = ([evaluate(x) for x in row] for row in lists)
            sizes, centre = (row * self.body.dim if len(row) == 1 else row for row in numbers)
            require(len(sizes) == len(centre) == self.body.dim and min(sizes)[0] > 0, "bad region")
            # A clearance is concave in the scale and the centre, so it is least at a corner.
            room = getattr(self.body, region[1])
            places = product(set(self.scale), *map(set, centre))
            return min(room(t, centre, sizes, region[2] == "box") for t, *centre in places)
        left, sign, right = re.split(" (<=|>=|==) ", constraint)
        low, high = corners(operator.sub, *(evaluate(x, self.value) for x in (left, right)))
        return {">=": low, "<=": -high, "==": min(low, -high)}[sign]

    def statement(self) -> str:
        """Prove the certificate's claims, and return them in words."""
        content, name = self.content, ("polygon", "polytope")[self.body.dim - 2]
        lower, upper, formula = content["lower"], content["upper"], content["formula"]
        low, high = evaluate(formula, self.value)
        require(lower or upper, "it claims no bound")
        require(not lower or number(lower) <= low, f"the lower bound {lower} does not follow")
        require(not upper or number(upper) >= high, f"the upper bound {upper} does not follow")
        for constraint in content["constraints"]:
            require(self.margin(constraint) >= 0, f"{constraint} does not follow")
        indices = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
        words = re.sub(r"dirichlet\((\d+)\)", lambda k: "λ" + k[1].translate(indices), formula)
        words = re.sub(r" *\* *", " × ", words.replace("**", "^"))
        claim = " ≤ ".join(filter(None, [lower, words, upper])) if upper else f"{words} ≥ {lower}"
        met = filter(None, [content["dilation"], *content["constraints"]])
        lines = [f"Proved: there is a convex {name} with {claim}."]
        lines += [f"It has at most {len(self.body.points)} vertices."]
        lines += [f"It meets {constraint}." for constraint in met]
        lines += [f"Not proved: that it meets {text!a}." for text in content["unproved"]]
        return "\n".join(" ".join(line.split()) for line in lines)


def verify(text: str | bytes) -> str:
    """Return what a certificate proves, or raise `Rejected`."""

    def no_float(word: str) -> None:
        raise Rejected(f"{word} is neither an integer nor in quotes")

    try:
        return Proof(json.loads(text, parse_float=no_float, parse_constant=no_float)).statement()
    except Rejected:
        raise
    except Exception as error:
        raise Rejected(f"it is damaged, or no certificate ({error!r:.200})") from None


if __name__ == "__main__":
    try:
        with open(sys.argv[1] if sys.argv[1:] else sys.exit(__doc__), "rb") as file:
            print(verify(file.read()))
    except (Rejected, OSError) as reason:
        sys.exit(f"Rejected: {reason}")
