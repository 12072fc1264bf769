import pickle

import pytest

from edgemarket.internal.schema import (
    Amount,
    Count,
    Id,
    InputError,
    Model,
    Version,
    duplicates,
    id_problem,
    parse,
    unknown,
)


class Part(Model):
    id: Id = "a"
    price: Amount = 0
    copies: Count = 0


class Whole(Model):
    version: Version = 1
    parts: tuple[Part, ...] = ()
    spares: dict[Id, Part] | None = None

    def problems(self):
        return duplicates("parts", (part.id for part in self.parts))


def refused(model, data):
    with pytest.raises(InputError) as caught:
        parse(model, data)
    return str(caught.value)


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("price", "1e-5", 1e-5),
        ("price", "0,015", 0.015),
        ("price", "12,5", 12.5),
        ("price", "010", 10),
        ("copies", "1e3", 1000),
        ("copies", "12.0", 12),
        ("id", 7, "7"),
    ],
)
def test_text_takes_the_type_of_its_field(field, text, value):
    assert getattr(parse(Part, {field: text}), field) == value


@pytest.mark.parametrize(
    ("field", "value", "rule"),
    [
        ("price", "1,200", "is ambiguous; write 1200 or 1.200"),
        ("price", "5 ms", "should be a number, with a decimal point and no unit"),
        ("price", True, "should be a number"),
        ("price", "nan", "should be a finite number"),
        ("price", 1e13, "should be less than or equal to"),
        ("copies", "1e-1", "should be a valid integer"),
        ("id", None, "should be text"),
        ("id", "a#", "an id must not contain"),
        ("id", "a\n", "an id must not contain"),
        ("id", "a" * 129, "should have at most 128 characters"),
    ],
)
def test_a_bad_value_is_refused_by_name(field, value, rule):
    assert refused(Whole, {"parts": [{field: value}]}).startswith(f"parts[0].{field}: {rule}")
    assert field != "id" or not value or id_problem(value)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"Parts": []}, "Parts: unknown field; did you mean 'parts'?"),
        ({"spares": {"x": {"prize": 1}}}, "spares.x.prize: unknown field; did you mean 'price'?"),
        (
            {"parts": [{"\x1b": 1}]},
            "parts[0].'\\x1b': unknown field; choose from copies, id, price",
        ),
        ({"parts": {}}, "parts: should be a list, got {}"),
        ({"version": 3}, "version: this release reads version 1, got 3"),
        ({"parts": [{}, {}]}, "parts[1].id: duplicate id 'a', also at parts[0]"),
    ],
)
def test_messages(data, message):
    assert refused(Whole, data) == message


def test_a_long_list_of_errors_is_cut_short():
    lines = refused(Whole, {"parts": [{"price": -1}] * 25}).splitlines()
    assert (len(lines), lines[-1]) == (21, "... and 5 more")


@pytest.mark.parametrize(
    ("name", "hint"),
    [("EAST ", "; did you mean 'east'?"), ("Zu\u0308rich", "another Unicode form"), ("x", "'x'")],
)
def test_an_unknown_id_that_looks_like_a_known_one(name, hint):
    (violation,) = unknown("site", "site", ["east", name], {"east", "Zürich"})
    assert violation.message.endswith(hint)


def test_an_error_survives_the_way_back_from_a_worker():
    error = InputError.of("vcpus", "is required", "city.yaml").under("nodes[2]")
    assert str(pickle.loads(pickle.dumps(error))) == "city.yaml: nodes[2].vcpus: is required"
