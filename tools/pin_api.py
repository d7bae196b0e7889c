#!/usr/bin/env python3
"""Prints Rust that compiles only while the library has all of a release's public API.

In a checkout of the release:

    RUSTC_BOOTSTRAP=1 cargo rustdoc --lib -- -Z unstable-options --output-format json
    tools/pin_api.py target/doc/reelfs.json | rustfmt --edition 2024 >tests/released/api.rs

Whatever it has no rule for is an error, so nothing is left out unnoticed.
"""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# A value in rustdoc's JSON, whose shape changes with the compiler.
Json = Any
Fields = list[tuple[str, str]]

HEAD = """//! The released API of the library, as code that compiles only while all of it is there.
//! `tools/pin_api.py` writes this file.
//!
//! A type that is not `non_exhaustive` is built or matched in full, as a user may do. A new field
//! or variant in one breaks that user, and so breaks this.

#![allow(dead_code, clippy::all, reason = "it is only compiled, and repeats the signatures")]
"""
# Stable Rust cannot name these.
UNSTABLE = {"Freeze", "UnsafeUnpin", "StructuralPartialEq", "TrivialClone"}
# rustdoc gives the private module that defines an item.
PUBLIC = [
    (r"^(core|alloc)::", "std::"),
    (r"^serde_core::(ser|de)::", "serde::"),
    (r"^std::(ops|ffi|io|net|panic|iter|str|os::fd)::(\w+::)+", r"std::\1::"),
    (r"^reelfs::(\w+::)+", "reelfs::"),
    (r"^rustix::backend::fs::types::|^rustix::fs::\w+::", "rustix::fs::"),
    (r"^std::(option|result|string|vec|boxed|clone|default)::", ""),
    (r"^std::(cmp::(?=(Partial)?(Eq|Ord)$)|convert::|iter::(?=Iterator))", ""),
    (r"^std::marker::|^std::ops::(?=Fn)", ""),
    (r"^std::collections::btree::map::", "std::collections::"),
]

with open(sys.argv[1]) as file:
    crate = json.load(file)


def item(number: int) -> Json:
    return crate["index"][str(number)]


def only(tagged: Json) -> tuple[str, Json]:
    [(kind, value)] = tagged.items()
    return kind, value


def joined(show: Callable[[Json], str], values: Iterable[Json], between: str = ", ") -> str:
    return between.join(map(show, values))


def output(value: Json) -> str:
    return f" -> {type_of(value)}" if value else ""


def path(named: Json) -> str:
    text = "::".join(crate["paths"][str(named["id"])]["path"])
    for pattern, public in PUBLIC:
        text = re.sub(pattern, public, text)
    kind, given = only(named["args"] or {"none": None})
    if kind == "none":
        return text
    if kind == "parenthesized":
        return f"{text}({joined(type_of, given['inputs'])}){output(given['output'])}"
    words = [it.get("lifetime") or type_of(it["type"]) for it in given["args"]]
    for it in given["constraints"]:
        words.append(f"{it['name']} = {type_of(it['binding']['equality']['type'])}")
    if text == "reelfs::Result":
        text, words = "Result", (words + ["reelfs::Error"])[:2]
    if text == "std::io::Result":
        text, words = "Result", words + ["std::io::Error"]
    return f"{text}<{', '.join(words)}>" if words else text


def bound(it: Json) -> str:
    return it.get("outlives") or path(it["trait_bound"]["trait"])


def type_of(tagged: Json) -> str:
    match only(tagged):
        case "resolved_path", it:
            return path(it)
        case "primitive" | "generic", it:
            return str(it)
        case "tuple", it:
            return f"({joined(type_of, it)})"
        case "slice", it:
            return f"[{type_of(it)}]"
        case "array", it:
            return f"[{type_of(it['type'])}; {it['len']}]"
        case "impl_trait", it:
            return "impl " + joined(bound, it, " + ")
        case "borrowed_ref", it:
            mutable = "mut " if it["is_mutable"] else ""
            return f"&{it['lifetime'] or ''} {mutable}{type_of(it['type'])}"
    sys.exit(f"no rule for the type {tagged}")


def function(it: Json, owner: str) -> str:
    inner = it["inner"]["function"]
    assert not inner["generics"]["where_predicates"], it["name"]
    assert all(it["kind"]["type"]["is_synthetic"] for it in inner["generics"]["params"])
    inputs = [(re.sub("^self$", "it", name), kind) for name, kind in inner["sig"]["inputs"]]
    declared = joined(lambda it: f"{it[0]}: {type_of(it[1])}", inputs)
    call = f"{owner}::{it['name']}({joined(lambda it: it[0], inputs)})"
    const = "const " if inner["header"]["is_const"] else ""
    return f"{const}fn {it['name']}({declared}){output(inner['sig']['output'])} {{ {call} }}"


def fields(kind: Json) -> tuple[Fields, bool]:
    """The public fields of a struct or a variant as pairs, and whether there are no others."""
    if kind in ("plain", "unit"):
        return [], True
    shape, value = only(kind)
    numbers = value if shape == "tuple" else value["fields"]
    is_whole = None not in value if shape == "tuple" else not value["has_stripped_fields"]
    found = [item(number) for number in numbers if number is not None]
    return [(it["name"], type_of(it["inner"]["struct_field"])) for it in found], is_whole


def is_open(it: Json) -> bool:
    return "non_exhaustive" in it["attrs"]


def builder(name: str, target: str, pairs: Fields) -> str:
    declared = joined(lambda it: f"_{it[0]}: {it[1]}", pairs)
    given = joined(lambda it: f"{it[0]}: _{it[0]}", pairs)
    return f"fn {name}({declared}) -> Self {{ {target} {{ {given} }} }}"


def struct(it: Json) -> Iterator[str]:
    pairs, is_whole = fields(it["inner"]["struct"]["kind"])
    if is_whole and not is_open(it):
        yield builder("built", "Self", pairs)
    elif pairs:
        # A raw pointer, unlike a reference, is not coerced to what its target derefs to.
        checks = joined(lambda it: f"let _: *const {it[1]} = &raw const it.{it[0]};", pairs, "\n")
        yield f"fn fields(it: &Self) {{ {checks} }}"


def enum(it: Json) -> Iterator[str]:
    variants = [item(number) for number in it["inner"]["enum"]["variants"]]
    for variant in variants:
        assert not is_open(variant), variant["name"]
        pairs, _ = fields(variant["inner"]["variant"]["kind"])
        yield builder(f"is_{snake(variant['name'])}", f"Self::{variant['name']}", pairs)
    if not is_open(it):
        arms = joined(lambda it: f"Self::{it['name']} {{ .. }}", variants, " | ")
        yield f"fn matched(it: Self) {{ match it {{ {arms} => {{}} }} }}"


def members(impls: Iterable[Json]) -> Iterator[str]:
    traits = []
    for it in impls:
        if it["trait"] is None:
            for member in map(item, it["items"]):
                if "function" in member["inner"]:
                    yield function(member, "Self")
                else:
                    kind = type_of(member["inner"]["assoc_const"]["type"])
                    yield f"const {member['name']}: {kind} = Self::{member['name']};"
        elif not (it["blanket_impl"] or it["is_negative"]):
            name = path(it["trait"]).replace("Deserialize<'de>", "de::DeserializeOwned")
            types = [it for it in map(item, it["items"]) if "assoc_type" in it["inner"]]
            types = [f"{it['name']} = {type_of(it['inner']['assoc_type']['type'])}" for it in types]
            name += f"<{', '.join(types)}>" if types else ""
            if name.split("::")[-1] not in UNSTABLE | {"Drop"}:
                traits.append((type_of(it["for"]), name))
    for number, owner in enumerate(sorted({owner for owner, _ in traits})):
        bounds = " + ".join(sorted(name for other, name in traits if other == owner))
        lifetime = "<'a>" if "'a" in owner else ""
        check = f"fn has<T: {bounds}>() {{}} has::<{owner}>()"
        yield f"fn traits{number or ''}{lifetime}() {{ {check} }}"


def snake(name: str) -> str:
    return re.sub("(?<!^)(?=[A-Z])", "_", name).lower()


print(HEAD)
uses = [item(number)["inner"]["use"] for number in item(crate["root"])["inner"]["module"]["items"]]
for use in sorted(uses, key=lambda it: it["name"]):
    exported, name = item(use["id"]), use["name"]
    kind, inner = only(exported["inner"])
    if kind == "function":
        print(function(exported, "reelfs") + "\n")
        continue
    lines = [*{"struct": struct, "enum": enum}[kind](exported)]
    lines += members(item(number)["inner"]["impl"] for number in inner["impls"])
    body = re.sub(r"\bSelf\b", f"reelfs::{name}", "\n".join(lines))
    print(f"mod {snake(name)} {{\n{body}\n}}\n")
