"""The exported C against Python, on this machine and on an emulated Cortex-M4."""

import re
import shutil
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agents
from agents import (
    N4SID,
    SPC,
    AdaptiveSPC,
    CausalSPC,
    ClosedLoopDeePC,
    DeePC,
    GammaDDPC,
    IVDeePC,
    Loop,
    RobustDeePC,
    export_c,
)
from agents.channels import Channels
from agents.export import agreement, daqp_source
from ddpc_gym import DDPCWarning, InputError, Task, TrackingEnv, Trajectory
from evaluation import design_controller, get_scenario
from tests.support.helpers import ROOT, bump_test, compiled, fitted, lag, need, sh, small_mimo

pytestmark = pytest.mark.filterwarnings("ignore:Alarm")
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# In place of a controller: a step of 10,000 instructions, and one of 30,000 that ends the test.
KNOWN_STEPS = """
#include "c/ctl.h"
#pragma GCC diagnostic ignored "-Wunused-parameter"
void ctl_init(ctl_state *s, const float *u, const float *y, const float *d) {}
int ctl_step_with(ctl_state *s, const float *y, const float *r, const float *d,
                  const ctl_extras *x, float *u) {
    static int calls;
    int left = calls ? 15000 : 5000;
    __asm__ volatile("1: subs %0, #1\\n bne 1b" : "+r"(left) : : "cc");
    *u = x->applied[1];
    return -calls++;
}
"""


def closed_loop(env, make_loop, extras=lambda k: {}):
    """The inputs of an episode in which some samples are lost."""
    obs, info = env.reset(seed=1000)
    task, before = env.task, info["data"][-60:-1]
    loop = make_loop(before.u, before.y, d=before.d if task.disturbances else None)
    for k in range(env.setup.episode_steps):
        (u, y, r), d, ahead = task.split(obs), task.disturbance(obs), extras(k)
        if task.disturbances:
            ahead |= {
                "disturbance": d[task.past - 1] * (np.nan if k % 13 == 5 else 1),
                "forecast": d[task.past :],
            }
        if task.scheduled_bands:
            ahead["output_min"], ahead["output_max"] = task.bands(obs)
        measured = np.where((k + np.arange(task.outputs)) % 17 == 3, np.nan, y[-1])
        obs = env.step(loop.step(measured, r, applied=u[-1], **ahead))[0]
    return env.signals()[0]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("paper", SPC),
        ("noisy", CausalSPC),
        ("harsh", DeePC),
        ("transmission", partial(IVDeePC, offset_free=True)),
        ("boeing", GammaDDPC),
        ("tank", N4SID),
        ("reactor", partial(CausalSPC, terminal=True)),
        ("cart-pendulum", CausalSPC),
        ("four-tank", partial(SPC, terminal=True)),
        ("column", SPC),
        ("room", SPC),
        ("paper", ClosedLoopDeePC),
        ("four-tank", RobustDeePC),
        ("transmission", partial(RobustDeePC, replan_every=3)),
    ],
)
def test_c_and_python_agree_in_closed_loop(name, method):
    env = get_scenario(name).env(episode_steps=250)
    agent = fitted(env, method())
    expected = closed_loop(env, partial(Loop, agent))
    assert_allclose(closed_loop(env, compiled(agent)), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("float32", [False, True])
def test_moving_and_joint_limits_agree_and_hold(float32):
    env = small_mimo(joint_limits=[1, 1, 1], output_max=3, episode_steps=150)
    agent = fitted(env, SPC())
    free = TrackingEnv(env.setup, input_min=None, input_max=None, rate_max=None, joint_limits=None)

    def limits(k):
        low = np.random.default_rng(k // 7).uniform(-2, 0.4, (3, 2))
        high = low + np.random.default_rng(k // 5).choice([0, 0.5, 3], (3, 2))
        return (
            {"input_min": low, "input_max": high, "output_max": [[2, 2, k / 50]]}
            | ({"input_price": 10 * low} if k % 3 else {})
            if k % 40 > 10
            else {}
        )

    with pytest.warns(DDPCWarning, match="tight output limits") if float32 else nullcontext():
        u = closed_loop(free, compiled(agent, float32, checked=True), limits)
    assert_allclose(
        u, closed_loop(free, partial(Loop, agent), limits), rtol=0, atol=0.05 if float32 else 1e-8
    )
    assert (u.sum(axis=1) <= 1).all()


@pytest.mark.parametrize("float32", [False, True])
@pytest.mark.filterwarnings("ignore:The set-point")
def test_a_designed_controller_at_a_slower_rate_and_100000_pascal(float32):
    data, _ = bump_test(2000, lag=80, dead=30, noise=0.05)
    agent = design_controller(
        Trajectory(data.u, 1e5 + 100 * data.y), input_min=0.1, input_max=60.1, rate_max=0.7
    ).agent

    def inputs(loop):
        class InPascal:
            def step(self, y, r):
                return loop.step(1e5 + 100 * y, 1e5 + 100 * r)

        return bump_test(2000, lag=80, dead=30, noise=0.05)[1](
            InPascal(), 600, set_point=48, load=3
        )[0]

    u = inputs(compiled(agent, float32)(40, 104_000))
    assert_allclose(u, inputs(Loop(agent, 40, 104_000)), rtol=0, atol=0.06 if float32 else 1e-8)
    assert agent.stride > 1 and 60 < u.max() <= 60.1 and 0.69 < np.abs(np.diff(u)).max() <= 0.7


def test_unusable_arguments_hold_the_input_and_absurd_ones_stay_within_limits():
    loop = compiled(fitted(lag(input_min=-1, input_max=1, rate_max=0.5), SPC()))(0, 0)
    held = loop.step(0.0, 1.0)
    for arguments in (
        {"input_price": np.inf},
        {"set_point": np.nan},
        {"input_min": 2},
        {"output_max": 1},
    ):
        assert (loop.step(**{"measurement": 0, "set_point": 1} | arguments), loop.status) == (
            held,
            -1,
        )
    assert abs(loop.step(0.0, 1e300) - held) <= 0.5 and loop.status == 2
    assert abs(loop.step(np.nan, 1.0)) <= 1 and loop.status & 1


@pytest.mark.parametrize("float32", [False, True])
def test_the_folder_is_clean_c_and_cpp_and_two_controllers_link(float32):
    need("cc", "c++")
    first = fitted(
        TrackingEnv("WoodBerry-v0", joint_limits=[1, 1, 0.4], rate_max=0.1, past=10, future=6),
        N4SID(terminal=False),
    )
    first.channels = Channels(
        ["*/ #error\n??/", "a\\"], ["T \u00b0C", "T_degC"], ["\u6f22"], 0.5, "*/", {"a\\": "/*"}
    )
    export_c(first, "one", "c", float32=float32)
    export_c(fitted(lag(), SPC()), "two", "d")
    sources = [*Path("c").glob("*.c"), *Path("d").glob("*.c")]
    for compiler in (["cc", "-std=c99", *SANITIZED], ["c++", "-x", "c++", "-O2"]):
        sh(*compiler, *STRICT, *sources, "c/selftest/selftest.c", "-o", "test")
        assert "steps agree" in sh("./test")
    assert "malloc" not in sh("cc", "-std=c99", "-S", "c/one.c", "-o", "-")


def test_the_self_test_fails_on_another_controller():
    need("cc")
    export_c(fitted(lag(), SPC()), "ctl", "c")
    export_c(fitted(lag(change_weight=0.11), SPC()), "ctl", "other")
    sh("cc", "other/ctl.c", "c/selftest/selftest.c", "-o", "test")
    assert subprocess.run(["./test"], capture_output=True).returncode == 1


def test_an_export_that_fails_its_self_test_says_so(monkeypatch):
    need("cc")
    monkeypatch.setitem(agreement._SELF_TEST_TOLERANCE, np.float64, 1e-20)
    with pytest.warns(DDPCWarning, match="does not give Python's inputs"):
        assert export_c(fitted(lag(), SPC()), "ctl", "c").self_test_passed is False


def test_cmake_the_example_and_the_sketch():
    need("cmake", "c++")
    agent = fitted(lag(), SPC())
    export_c(agent, "ctl", "c")
    sh("cmake", "-S", "c", "-B", "build")
    sh("cmake", "--build", "build")
    assert float(sh("build/ctl_example", input="0.5 2\n")) == pytest.approx(
        Loop(agent, 0, 0.5).step(0.5, 2).item()
    )
    board = "const int A0 = 14; unsigned long micros();"
    board += "int analogRead(int); void analogWrite(int, int);"
    Path("board.h").write_text(board)
    sh(
        "c++",
        "-x",
        "c++",
        *STRICT,
        "-include",
        "board.h",
        "-c",
        "c/arduino/ctl_sketch/ctl_sketch.ino",
        "c/arduino/ctl_sketch/ctl.c",
    )


def test_the_papers_spc_fits_a_cortex_m4_and_passes_its_self_test_there():
    need("arm-none-eabi-gcc", "qemu-system-arm")
    exported = export_c(fitted(get_scenario("paper").env(), SPC()), "ctl", "c", float32=True)
    assert exported.doubt is None
    cpu = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
    build = ["-std=c99", "-O2", *cpu, *STRICT, "-DNO_STDIO", "-fstack-usage", "-nostartfiles"]
    files = ["selftest/cortex-m4/startup.c", "selftest/selftest.c", "ctl.c"]
    sh(
        "arm-none-eabi-gcc",
        *build,
        "-T",
        "selftest/cortex-m4/memory.ld",
        *files,
        "-o",
        "t.elf",
        cwd="c",
    )
    code, data, zeroed = map(int, sh("arm-none-eabi-size", "c/t.elf").splitlines()[1].split()[:3])
    frames = [
        int(line.split("\t")[1])
        for path in Path("c").glob("*.su")
        for line in path.read_text().splitlines()
    ]
    assert code + data < 48_000 and data + zeroed + sum(frames) < 8000
    assert exported.flash == pytest.approx(code, rel=0.25) and exported.ram > zeroed
    assert "all steps agree" in sh(
        "qemu-system-arm",
        "-M",
        "mps2-an386",
        "-nographic",
        "-semihosting",
        "-kernel",
        "c/t.elf",
        stdin=subprocess.DEVNULL,
    )


def test_the_emulator_counts_the_instructions_of_a_step():
    need("arm-none-eabi-gcc", "qemu-system-arm")
    export_c(fitted(lag(), SPC()), "ctl", "c", float32=True)
    board = Path("c/selftest/cortex-m4")
    Path("known.c").write_text(KNOWN_STEPS)
    build = ["-O2", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-nostartfiles"]
    build += ["-T", board / "memory.ld", board / "startup.c", board / "count.c", *STRICT]
    build += ["-Wl,--wrap=main,--wrap=ctl_step_with", "-DNO_STDIO", "c/selftest/selftest.c"]
    sh("arm-none-eabi-gcc", *build, "known.c", "-o", "t.elf")
    qemu = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-kernel", "t.elf"]
    counted, uncounted = (
        subprocess.run([*qemu, *more], stdin=subprocess.DEVNULL, capture_output=True, text=True)
        for more in (["-icount", "shift=0"], ["-icount", "shift=1"])
    )
    numbers = [int(number) for number in re.findall(r"\d+", counted.stderr)]
    assert numbers == pytest.approx([20_000, 30_000], abs=100)
    assert "nothing was counted" in uncounted.stderr and "failed" in counted.stderr


def test_single_precision_is_doubted_where_it_is_not_enough(monkeypatch):
    data = bump_test(400, lag=5, dead=0, noise=1e-3)[0]
    agent = SPC().fit(Trajectory(data.u, 1e8 + data.y), Task(1, 1, 5, 5))
    with pytest.warns(DDPCWarning, match="in doubt: in simulated runs"):
        assert export_c(agent, "ctl", "c", float32=True).float32_error > 1e-3
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(DDPCWarning, match="could not be checked"):
        export_c(agent, "ctl", "c", float32=True)


def test_what_cannot_be_exported_is_refused_with_the_reason(cli):
    fitted(lag(), DeePC(lambda_1=1.0)).save("sparse.npz")
    agents.shipped_policy("ppo").save("policy.npz")
    fitted(lag(), AdaptiveSPC()).save("adaptive.npz")
    for line, message in [
        ("sparse.npz --name a", "1-norm"),
        ("policy.npz --name a", "RL policy"),
        ("adaptive.npz --name 'a b'", "no C identifier"),
        ("adaptive.npz --name float", "hide a header"),
        ("adaptive.npz --name a --daqp .", "holds no LICENSE"),
    ]:
        status, _, error = cli(f"export {line} --out c")
        assert status == 2 and message in error and not Path("c").exists()
    status, printed, error = cli("export adaptive.npz --name a --out c")
    assert status == 0 and "kB of flash" in printed and "learns no more" in error


def test_daqp_comes_from_a_folder_when_offline(monkeypatch, tmp_path):
    Path("daqp/src").mkdir(parents=True)
    for name, text in daqp_source.read_daqp(None).items():
        Path("daqp/src", name).write_text(text)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    agent = fitted(lag(), SPC())
    with pytest.raises(InputError, match=r"pip says: No matching distribution.*--daqp"):
        export_c(agent, "ctl", "c")
    export_c(agent, "ctl", "c", daqp="daqp")
    assert "MIT" in Path("c/LICENSE.daqp").read_text()


def test_a_changed_daqp_is_named_and_a_wrong_one_refused():
    need("cc")
    Path("daqp").mkdir()
    for name, text in daqp_source.read_daqp(None).items():
        Path("daqp", name).write_text(text.replace("return exitflag;", "return -1;"))
    agent = fitted(lag(input_min=-1, input_max=1), SPC())
    with pytest.warns(DDPCWarning, match="digest"), pytest.raises(InputError, match="self-test"):
        export_c(agent, "ctl", "c", daqp="daqp")
    assert not Path("c").exists()


def test_without_pip_daqp_is_fetched_all_the_same_and_its_digest_checked():
    sh(sys.executable, "-m", "venv", "--without-pip", "bare")
    Path("daqp-0.11.0").mkdir()
    Path("daqp-0.11.0/setup.py").write_text(f"open({str(Path('ran').resolve())!r}, 'w')")
    shutil.make_archive("index/daqp-0.11.0", "gztar", base_dir="daqp-0.11.0")
    program = (
        f"import sys; sys.path += {[str(ROOT), *sys.path]}; sys.modules['pip'] = None\n"
        "from agents.export.daqp_source import read_daqp; read_daqp(None)"
    )
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "index", "XDG_CACHE_HOME": "cache"}
    done = subprocess.run(["bare/bin/python", "-c", program], capture_output=True, env=offline)
    assert b"another digest" in done.stderr and not Path("ran").exists()


def test_a_damaged_cache_is_not_used(monkeypatch, tmp_path):
    files = daqp_source.read_daqp(None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(daqp_source, "_fetch_source", lambda: files)
    daqp_source.read_daqp(None)
    next(tmp_path.rglob("daqp.c")).write_text("")
    assert daqp_source.read_daqp(None) == files


def test_export_works_from_a_wheel_outside_the_checkout():
    for name in ("agents", "ddpc_gym", "evaluation"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    sh(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        "site",
        "./source",
    )
    fitted(lag(), SPC()).save("c.npz")
    program = (
        "import sys; sys.path.insert(0, 'site'); import agents; print(agents.__file__);"
        "agents.export_c(agents.load('c.npz'), 'ctl', 'c')"
    )
    assert (
        str(Path("site/agents")) in sh(sys.executable, "-c", program) and Path("c/ctl.c").exists()
    )
