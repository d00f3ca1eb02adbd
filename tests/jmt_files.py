"""Small JMT files, written as JMT writes them."""

from xml.sax.saxutils import escape, quoteattr


def element(path, name, inner="", tag="subParameter"):
    inner = (
        inner if isinstance(inner, str) and inner[:1] in ("<", "") else f"<value>{escape(str(inner))}</value>"
    )
    return f'<{tag} classPath="jmt.engine.{path}" name={quoteattr(name)}>{inner}</{tag}>'


def for_classes(name, parts):
    inner = "".join(f"<refClass>{escape(kind)}</refClass>{part}" for kind, part in parts.items())
    return element(name, name, inner, "parameter")


def matrix(rows):
    vectors = (
        element("Object", "vector", "".join(element("Double", "entry", x) for x in row)) for row in rows
    )
    return element("Object", "matrix", "".join(vectors))


def distribution(name, *numbers):
    given = "".join(matrix(x) if isinstance(x, list) else element("Double", "x", x) for x in numbers)
    return element(f"random.{name}", name) + element(f"random.{name}Par", "distrPar", given)


def law(name, *numbers):
    return element("ServiceTimeStrategy", "ServiceTimeStrategy", distribution(name, *numbers))


def exp(rate):
    return law("Exponential", rate)


def load_dependent(*steps):
    ranges = (
        element("Integer", "from", first)
        + distribution("Exponential", 1)
        + element("String", "function", mean)
        for first, mean in steps
    )
    listed = "".join(element("LDParameter", "LDParameter", each) for each in ranges)
    return element(
        "LoadDependentStrategy", "LoadDependentStrategy", element("LDParameter", "LDParameter", listed)
    )


def routing(rule):
    if isinstance(rule, str):
        return rule if rule.startswith("<") else element(rule, rule)
    entries = (
        element(
            "EmpiricalEntry",
            "entry",
            element("String", "stationName", to) + element("Double", "probability", p),
        )
        for to, p in rule.items()
    )
    return element(
        "EmpiricalStrategy", "Probabilities", element("EmpiricalEntry", "entries", "".join(entries))
    )


def node(name, sections, routes=None):
    sections |= {"Router": for_classes("RoutingStrategy", {k: routing(r) for k, r in (routes or {}).items()})}
    inner = "".join(f'<section className="{kind}">{text}</section>' for kind, text in sections.items())
    return f"<node name={quoteattr(name)}>{inner}</node>"


def source(laws, routes=None):
    return node("in", {"RandomSource": for_classes("ServiceStrategy", laws)}, routes)


def station(
    name, laws, routes=None, size=-1, servers=1, drop="drop", order="TailStrategy", section="Server", more=""
):
    line = element("Integer", "size", size, "parameter") + more
    line += for_classes("dropStrategies", dict.fromkeys(laws, element("String", "dropStrategy", drop)))
    line += for_classes("QueuePutStrategy", dict.fromkeys(laws, element(order, order)))
    server = element("Integer", "maxJobs", servers, "parameter") * (section != "Delay") + for_classes(
        "ServiceStrategy", laws
    )
    return node(name, {"Queue": line, section: server}, routes)


def switch(name, rows):
    cells = {
        a: "".join(f"<refClass>{b}</refClass>{element('Float', 'cell', p)}" for b, p in row.items())
        for a, row in rows.items()
    }
    return node(
        name,
        {"ClassSwitch": for_classes("matrix", {a: element("Float", "row", row) for a, row in cells.items()})},
    )


def jsim(classes, nodes, links, indices=(), more="", gui=""):
    """A class is open if its value is None, and else has a reference station and a population."""
    text = "".join(
        f'<userClass name={quoteattr(name)} priority="{k}" '
        + (
            f'type="closed" referenceSource={quoteattr(own[0])} customers="{own[1]}"/>'
            if own
            else 'type="open" referenceSource="in"/>'
        )
        for k, (name, own) in enumerate(classes.items())
    )
    text += "".join(nodes) + '<node name="out"><section className="JobSink"/></node>'
    text += "".join(
        f'<measure type="{t}" referenceNode={quoteattr(at)} referenceUserClass="{own}"/>'
        for t, at, own in indices
    )
    text += "".join(
        f"<connection source={quoteattr(a)} target={quoteattr(b)}/>" for a, bs in links.items() for b in bs
    )
    head = '<?xml version="1.0" encoding="ISO-8859-1"?>\n'
    return f"{head}<archive><sim>{text}{more}</sim><jmodel>{gui}</jmodel></archive>"


def single(arrivals, service, indices=(), more="", gui="", **keys):
    nodes = [source({"c": arrivals}), station("q", {"c": service}, **keys)]
    return jsim({"c": None}, nodes, {"in": ["q"], "q": ["out"]}, indices, more, gui)


def jmva(classes, stations, more=""):
    """Each station is its tag, with each class's service time and visits."""
    kinds = "".join(
        f'<closedclass name="{name}" population="{size}"/>'
        if isinstance(size, int)
        else f'<openclass name="{name}" rate="{size}"/>'
        for name, size in classes.items()
    )
    text = ""
    for name, (tag, cells) in stations.items():
        times = "".join(
            f'<servicetime customerclass="{kind}">{time}</servicetime>' for kind, (time, _) in cells.items()
        )
        visits = "".join(
            f'<visit customerclass="{kind}">{count}</visit>' for kind, (_, count) in cells.items()
        )
        text += f'<{tag} name="{name}"><servicetimes>{times}</servicetimes><visits>{visits}</visits></{tag}>'
    return (
        f"<model><parameters><classes>{kinds}</classes><stations>{text}</stations></parameters>{more}</model>"
    )
