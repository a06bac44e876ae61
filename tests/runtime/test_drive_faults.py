"""`drive` on a rig with two heaters, under all that can block, hang or signal."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from rigs import Rig
from scipy import linalg

import neuroctl
from neuroctl import InputError, NeuroctlWarning, StoppedError
from neuroctl.logs.names import matched
from neuroctl.synthesis.controller import response_time

pytestmark = pytest.mark.xdist_group("safety")
TARGETS, AMBIENT = [48.0, 40.0], 22.0
HEATERS = Rig(-np.eye(2) / 60, np.array([[0.6, 0.1], [0.1, 0.4]]) / 60, np.eye(2), [0, 1], [4.0, 4.0], 2.0, 0, 1)


class Heaters:
    """Two heaters, each of which also warms the other's sensor."""

    input_names, measured_names = ("Q1", "Q2"), ("T1", "T2")

    def __init__(self, gain=1.0):
        self.Phi, self.Gamma, self.C = HEATERS.stepped(1.0)
        self.gain, self.x, self.held = gain, np.zeros(len(self.Phi)), np.zeros(2)
        self.time, self.history, self.rng = 0.0, [], np.random.default_rng(0)

    @property
    def temperatures(self):
        return AMBIENT + self.C @ self.x

    def read(self):
        return self.temperatures + 0.05 * self.rng.normal(size=2)

    def hold(self, inputs):
        self.held = np.array(inputs)
        self.history.append((time.monotonic(), self.held))

    def pass_time(self, seconds):
        for _ in range(round(seconds)):
            self.x, self.time = self.Phi @ self.x + self.gain * self.Gamma @ self.held, self.time + 1


class Simulated(Heaters):
    advance = Heaters.pass_time


class Real(Heaters):
    """Each reading takes the rig one step on, so that a design with a short tick can drive it by the clock."""

    def read(self):
        self.pass_time(2)
        return super().read()


def scenario(*devices, **keys):
    agents = [
        neuroctl.Agent(name=f"rig{k}", target=TARGETS, device=device, input_limits=[0, 100], **keys)
        for k, device in enumerate(devices)
    ]
    return neuroctl.Scenario(agents=agents)


@pytest.fixture(scope="module")
def log():
    experiment = {"sample_time": 2, "samples": 1200, "hold": 30}
    return neuroctl.record(scenario(Simulated(), experiment=experiment)).logs["rig0"][0]


def designed(log, tick=2.0, agents=1):
    names = {"input_names": log.input_names, "output_names": log.output_names}
    retimed = neuroctl.Log(sample_time=tick, inputs=log.u, outputs=log.y, **names)
    return neuroctl.design(scenario(*[Simulated()] * agents, log=retimed))


@pytest.fixture(scope="module")
def design(log):
    return designed(log)


@pytest.fixture(scope="module")
def quick(log):
    return designed(log, 0.02)


@pytest.mark.filterwarnings("error::neuroctl.NeuroctlWarning")
def test_channels_are_matched_by_name(design):
    class Swapped(Simulated):
        input_names, measured_names = ("Q2", "Q1"), ("room", "t2 (°C)", "T1")

        def read(self):
            return np.r_[AMBIENT, super().read()[::-1]]

        def hold(self, inputs):
            super().hold(inputs[::-1])

    device = Swapped()
    neuroctl.drive(scenario(device), design=design, duration=600)
    np.testing.assert_allclose(device.temperatures, TARGETS, atol=1)


@pytest.mark.parametrize("names", [("left", "right"), ("T1", "T1"), ("T2", "other")])
def test_channels_that_cannot_be_told_apart_are_refused_before_anything_moves(design, names):
    device = Simulated()
    device.measured_names = names
    with pytest.raises(InputError, match="cannot be told apart"):
        neuroctl.drive(scenario(device), design=design, duration=600)
    assert not device.history


def test_names_that_differ_are_matched_by_number_and_made_up_ones_by_order_with_a_word():
    with pytest.warns(NeuroctlWarning, match="in that order") as caught:
        assert matched(["Temperature 1 (degC)", "Temperature 2 (degC)"], ["T2", "Q1", "T1"], "it") == [2, 0]
        assert matched(["y1", "y2"], ["T1", "T2"], "it") == [0, 1]
    assert [each.message.finding.code for each in caught] == ["guessed-reading"] * 2
    with pytest.raises(InputError):
        matched(["y1", "y2"], ["T2", "T1"], "it")


class Freezes(Simulated):
    def read(self):
        fresh = super().read()
        self.last = fresh if self.time <= 30 else np.r_[self.last[0], fresh[1]]
        return self.last


def test_a_frozen_sensor_stops_the_run_within_a_few_response_times(design):
    device = Freezes()
    with pytest.raises(StoppedError, match="T1 .*no longer answers.*safe values"):
        neuroctl.drive(scenario(device), design=design, duration=2000)
    assert device.time < 30 + 5 * response_time(design.agent()) and device.temperatures[0] < 75
    assert not device.held.any()
    with pytest.warns(NeuroctlWarning, match="no longer answers"):
        neuroctl.drive(scenario(Freezes(), on_mismatch="warn"), design=design, duration=300)


def test_another_mismatch_warns_or_stops_if_asked(design):
    with pytest.warns(NeuroctlWarning, match="times as strongly"):
        neuroctl.drive(scenario(Simulated(1.6)), design=design, duration=600)
    with pytest.raises(StoppedError, match="times as strongly"):
        neuroctl.drive(scenario(Simulated(1.6), on_mismatch="stop"), design=design, duration=600)


def test_the_log_holds_the_command_whatever_the_device_does_to_it(design):
    class Scales(Simulated):
        def hold(self, inputs):
            super().hold(inputs)
            inputs *= 2.55

    device = Scales()
    (driven,) = neuroctl.drive(scenario(device, safe_inputs=[1, 1]), design=design, duration=100).logs["rig0"]
    np.testing.assert_array_equal(driven.u, [held for _, held in device.history[:-1]])
    assert device.held.tolist() == [1, 1]


def test_trip_levels_are_looked_at_between_the_ticks_of_an_hour():
    device = Simulated()
    experiment = {"sample_time": 3600, "samples": 5, "hold": 1}
    with pytest.raises(StoppedError, match="past its trip level of 25"):
        neuroctl.record(scenario(device, experiment=experiment, trip_levels=[0, 25]))
    assert device.temperatures.max() < 26.5


@pytest.mark.filterwarnings("ignore:.*ticks were missed")
@pytest.mark.parametrize("call", ["read", "hold"])
def test_a_call_that_hangs_leaves_every_rig_safe(log, call):
    released = threading.Event()

    class Hangs(Real):
        def read(self):
            if call == "read" and len(self.history) == 20:
                released.wait(60)
            return super().read()

        def hold(self, inputs):
            if call == "hold" and len(self.history) == 20 and inputs.any():
                released.wait(60)
            super().hold(inputs)

    devices = Hangs(), Real()
    with pytest.raises(StoppedError, match="within 2 s. The inputs are at their safe values") as stop:
        neuroctl.drive(scenario(*devices), design=designed(log, 0.02, 2), duration=30)
    assert all(device.history[-2][1].any() and not device.held.any() for device in devices)
    assert len(stop.value.result.logs["rig0"][0].t) == 20
    # The call comes back after all, and must not leave a heater on.
    released.set()
    for thread in threading.enumerate():
        if thread.name == "neuroctl loop":
            thread.join()
    assert not devices[0].held.any()


@pytest.mark.filterwarnings("ignore:.*ticks were missed")
def test_the_loop_goes_on_while_watch_blocks(quick):
    device, calls = Real(), []

    def watch(now, *_):
        calls.append(now)
        threading.Event().wait(60)

    (driven,) = neuroctl.drive(scenario(device), design=quick, duration=0.6, watch=watch).logs["rig0"]
    assert calls == [0]
    assert driven.t[-1] > 0.3
    assert not device.held.any()


@pytest.mark.filterwarnings("ignore:.*ticks were missed")
def test_an_error_in_watch_stops_the_run(quick):
    device = Real()
    with pytest.raises(StoppedError, match="LinAlgError"):
        neuroctl.drive(scenario(device), design=quick, duration=30, watch=lambda *_: linalg.inv([[0.0]]))
    assert not device.held.any()


@pytest.mark.filterwarnings("ignore:.*ticks were missed")
@pytest.mark.skipif(not hasattr(signal, "SIGTSTP"), reason="no such signals")
@pytest.mark.parametrize("name", ["SIGTSTP", "SIGQUIT", "SIGHUP", "SIGUSR1"])
def test_a_signal_makes_the_inputs_safe_first(quick, name):
    number = getattr(signal, name)

    class Signalled(Real):
        def read(self):
            if len(self.history) == 10:
                os.kill(os.getpid(), number)
            return super().read()

    device, before = Signalled(), signal.signal(number, signal.SIG_DFL)
    try:
        with pytest.raises(StoppedError, match=name) as stop:
            neuroctl.drive(scenario(device), design=quick, duration=30)
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, before)
    assert stop.value.exit_status == 128 + number
    assert not device.held.any()


@pytest.mark.parametrize("times", [1, 2])
def test_ctrl_c_while_connecting_makes_safe_what_is_connected(log, times):
    class Slow(Real):
        @property
        def measured_names(self):
            for _ in range(times):
                signal.raise_signal(signal.SIGINT)
            return "T1", "T2"

    devices = Real(), Slow()
    with pytest.raises(StoppedError, match="SIGINT"):
        neuroctl.drive(scenario(*devices, safe_inputs=[3, 4]), design=designed(log, 0.02, 2), duration=30)
    for device in devices[: 3 - times]:
        assert [held.tolist() for _, held in device.history] == [[3, 4]]
