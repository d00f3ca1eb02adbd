"""A model's names, as its expressions see them: parameters, queues, and a queue's classes."""

from collections.abc import Iterable, Mapping

from gpupsi._expressions.names import Names


def class_component(queues: int, classes: int, queue: int, kind: int) -> int:
    """Where a queue's customers of one class are counted. The queues' totals come first."""
    return queue if classes < 2 else queues + queue * classes + kind


class Scope(Names):
    member_noun = "class"

    def __init__(
        self, parameters: Mapping[str, float], queues: Iterable[str] = (), classes: Iterable[str] = ()
    ) -> None:
        self.queues = {name: index for index, name in enumerate(queues)}
        self.classes = {name: index for index, name in enumerate(classes)}
        super().__init__(parameters, self.queues)
        self.members = tuple(self.classes)
        self.stretches = (-1, 0)  # the component that schedules depend on, and its number of values
        self.fit = 0  # how coarsely laws are fitted
        self.fitted: dict[str, str] = {}  # what to say of each that was, by its place
        self.misfit = 0.0  # of the worst of those
        self.noun = "queue or parameter" if self.queues else "parameter"

    def class_number(self, name: str) -> int | None:
        alike = [known for known in self.classes if known.casefold() == name.casefold()]
        return self.classes.get(name, self.classes[alike[0]] if len(alike) == 1 else None)

    def member(self, component: int, name: str) -> int | None:
        kind = self.class_number(name)
        if kind is None or component >= len(self.queues):
            return None
        return class_component(len(self.queues), len(self.classes), component, kind)
