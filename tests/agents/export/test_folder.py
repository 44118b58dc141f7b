"""An export harms nothing in its folder, takes any name, and says which boards it suits."""

import re
from pathlib import Path

import pytest

from agents import SPC, export_c
from agents.export import c_text
from ddpc_gym import InputError
from tests.support.helpers import build_sketch, designed_heater, fitted, lag, need, sh

SKETCH = "arduino/ctl_sketch/ctl_sketch.ino"


def tiny(**changes):
    return fitted(lag(past=2, future=4, input_min=-1, input_max=1, **changes), SPC())


def contents():
    return {str(path): path.read_bytes() for path in Path("c").rglob("*") if path.is_file()}


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize(
    "path", ["ctl.c", "ctl_data.h", "selftest/selftest.c", "arduino/ctl_sketch/ctl.h", "example"]
)
def test_a_clash_is_refused_before_anything_is_written(cli, path):
    tiny().save("c.npz")
    write(f"c/{path}", "mine")
    status, _, error = cli("export c.npz --name ctl --out c")
    assert status == 2 and f"overwrite c/{path}," in error
    assert contents() == {f"c/{path}": b"mine"}


def test_another_export_renews_what_it_generated_and_keeps_the_rest():
    write("c/CMakeLists.txt", "mine")
    assert export_c(tiny(), "ctl", "c").kept == ("CMakeLists.txt",)
    write(f"c/{SKETCH}", "filled in")
    Path("c/ctl.h").write_bytes(Path("c/ctl.h").read_bytes().replace(b"\n", b"\r\n"))
    before, exported = contents(), export_c(tiny(change_weight=1), "ctl", "c")
    changed = {Path(path).name for path, text in contents().items() if text != before[path]}
    assert changed == {"ctl.h", "ctl_data.h", "selftest.c"}
    assert f"were kept: CMakeLists.txt, {SKETCH}" in str(exported)


@pytest.mark.parametrize(
    "edit", [lambda text: text + "/* mine */", lambda text: text.partition("\n")[2]]
)
def test_a_generated_file_that_was_edited_is_the_users(edit):
    export_c(tiny(), "ctl", "c")
    write("c/ctl.c", edit(Path("c/ctl.c").read_text()))
    before = contents()
    with pytest.raises(InputError, match="you have edited"):
        export_c(tiny(change_weight=1), "ctl", "c")
    assert contents() == before


def test_what_a_release_without_digests_wrote_is_renewed():
    first_lines = {
        "ctl.c": "ctl: see ctl.h. This is the step of ddpc-gym's Loop and Controller.",
        "ctl.h": "ctl: a predictive controller, written by ddpc-gym 0.1.0. Export it again to "
        "change it.",
        "ctl_data.h": "The sizes and matrices of ctl, for ctl.c alone. A matrix is stored column "
        "by column. */",
        "ctl_daqp.h": "DAQP, for ctl.c alone.",
    }
    for path, line in first_lines.items():
        write(f"c/{path}", f"/* {line}\nstale")
    export_c(tiny(), "ctl", "c")
    assert not any(b"stale" in text for text in contents().values())


def test_two_controllers_in_one_folder_each_keep_their_self_test():
    need("cc")
    for name in ("one", "two", "one", "two"):
        assert export_c(tiny(change_weight=1 + (name == "two")), name, "c").self_test_passed
    for name, test in (("one", "selftest.c"), ("two", "two_selftest.c")):
        sh("cc", f"c/{name}.c", f"c/selftest/{test}", "-o", "test")
        assert f"{name}: all" in sh("./test")


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_it_says_that_the_self_test_was_not_run(monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    exported = export_c(tiny(), "ctl", "c")
    assert exported.self_test_passed is None and "run the self-test on your" in str(exported)


def test_every_name_that_could_clash_with_a_word_of_the_c_compiles():
    need("cc")
    export_c(designed_heater(), "ctl", "c")
    text = "".join(
        sh("cc", "-std=c99", "-E", "-dD", "-P", f) for f in ("c/ctl.c", "c/example/main.c")
    )
    words = set(re.findall(r"\b[A-Za-z]\w*", text))
    endings = {word[3:] for word in words if word.startswith("ctl_")}
    names = {w.removesuffix(end) for w in words for end in endings if w.endswith(end)}
    names = {name for name in names if not name.startswith("ctl")} | {"end", "at", "are", "main"}
    for name in sorted(names):
        try:
            c_text.checked_name(name)
        except InputError:
            continue
        assert export_c(tiny(), name, f"named/{name}").self_test_passed, name


@pytest.mark.parametrize(
    ("agent", "float32", "board", "error"),
    [
        (tiny, True, "mega:cpu=atmega2560", None),
        (tiny, False, "mega:cpu=atmega2560", "needs a double of 64 bits"),
        (tiny, True, "uno", "more than this board has"),
        (designed_heater, True, "mega:cpu=atmega2560", "more than this board has"),
    ],
)
def test_the_sketch_builds_with_arduinos_core_or_says_why_not(agent, float32, board, error):
    export_c(agent(), "ctl", "c", float32=float32)
    done = build_sketch(f"c/{SKETCH}", board)
    if error:
        assert done.returncode and re.search(f'#error "ctl .*{error}', done.stderr)
    else:
        assert done.returncode == 0 and list(Path("build").glob("*.hex")), done.stderr
