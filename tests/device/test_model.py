"""One contract for every kind of noise model."""

import numpy as np
import pytest
import stim

import qec_insitu as qi
from tests.devices import experiment, generated
from tests.oracle import mechanisms_of

pytestmark = pytest.mark.filterwarnings("ignore:.*very shots:qec_insitu.InsituWarning")

TASK = "repetition_code:memory"
DEVICE = generated(3, 4, 0.02, TASK)
LEARNED_KINDS = ["learned", "learned file", "budget", "budget file", "learned twin", "twin file"]
KINDS = ["circuit", "dem", "circuit file", "dem file", "twin", *LEARNED_KINDS]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Each is the noise of DEVICE. Those that were learned had ten times the shots that they are tested on."""
    folder = tmp_path_factory.mktemp("models")
    run = experiment(DEVICE, DEVICE, 400_000, seed=1)
    learned, learned_twin = qi.learn(run), qi.learn_twin(run)
    budget = qi.error_budget(learned)
    DEVICE.to_file(folder / "device.stim")
    DEVICE.detector_error_model().to_file(folder / "device.dem")
    learned.write_dem(folder / "learned.dem")
    budget.write_circuit(folder / "budget.stim")
    learned_twin.twin.save(folder / "twin")
    given = [DEVICE, DEVICE.detector_error_model(), folder / "device.stim", folder / "device.dem", qi.Twin(DEVICE)]
    results = [learned, folder / "learned.dem", budget, folder / "budget.stim", learned_twin, folder / "twin"]
    return dict(zip(KINDS, given + results, strict=True))


@pytest.fixture(scope="module")
def fresh():
    return experiment(DEVICE, DEVICE, 40_000, seed=2)


@pytest.fixture(scope="module")
def true_errors(fresh):
    return qi.decode(fresh, DEVICE).errors


@pytest.mark.parametrize("kind", KINDS)
def test_it_goes_wherever_a_model_is_taken(models, kind, fresh, true_errors):
    model = models[kind]
    reach = 5 * np.sqrt(2 * true_errors)
    assert qi.validate_model(fresh, model=model).agrees
    assert qi.decode(fresh, model=model).errors == pytest.approx(true_errors, rel=0.03)
    assert qi.bench(fresh, decoders="best", models=model).results[-1]["errors"] == pytest.approx(true_errors, rel=0.03)
    assert qi.predict(model=model, decoder="best", shots=40_000).rate * 40_000 == pytest.approx(true_errors, abs=reach)
    assert qi.validate_model(qi.load_model(model).sample(shots=40_000, seed=3), DEVICE).agrees
    assert qi.tune(model=model, decoder="best") == qi.load_model(model).dem


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, "saved.json") for kind in KINDS] + [(kind, "saved.dem") for kind in KINDS if "twin" not in kind],
)
def test_a_file_keeps_its_origin_and_its_uncertainty(models, kind, name, tmp_path):
    model = qi.load_model(models[kind]).on(DEVICE)
    model.save(tmp_path / name)
    loaded = qi.load_model(tmp_path / name)
    assert loaded.origin[:3] == (("learned", 400_000, True) if kind in LEARNED_KINDS else ("given", None, True))
    drawn, again = (probabilities(each.draw(np.random.default_rng(1))) for each in (model, loaded))
    assert again == pytest.approx(drawn, rel=1e-9)
    assert (drawn != probabilities(model)) == (kind in LEARNED_KINDS)


def probabilities(model):
    return [error.args_copy()[0] for error in model.errors.flattened() if error.type == "error"]


def test_draws_scatter_as_the_standard_errors_say(models):
    table = models["learned"].table
    model, rng = qi.load_model(models["learned file"]), np.random.default_rng(1)
    first = [mechanisms_of(model.draw(rng).dem)[table["detectors"][0]] for _ in range(400)]
    assert np.std(first) == pytest.approx(table["stderr"][0], rel=4 / np.sqrt(800) + 0.05)  # And two digits are kept.


def test_the_interval_of_a_prediction_holds_the_models_uncertainty():
    # So few shots are learned from that the sampling noise alone would cover about half the time.
    truth = qi.predict(DEVICE, decoder="pymatching", shots=2_000_000).rate
    predictions = [
        qi.predict(qi.learn(experiment(DEVICE, DEVICE, 2000, seed)), decoder="pymatching", shots=100_000, seed=seed)
        for seed in range(30)
    ]
    assert sum(low <= truth <= high for low, high in (each.interval for each in predictions)) >= 25
    half_width = np.mean([np.log(each.interval[1] / each.interval[0]) / 2 for each in predictions])
    assert half_width < 2 * 1.96 * np.std([np.log(each.rate) for each in predictions])


def test_a_carried_twin_keeps_its_origin_and_is_as_uncertain(models):
    twin = models["learned twin"].twin
    longer = twin.carried_to(generated(3, 8, 0, TASK))
    doubts = [qi.predict(each, shots=200_000).doubt for each in (twin, longer)]
    assert (longer.origin, doubts[1]) == (twin.origin, pytest.approx(doubts[0], rel=0.5))


def test_a_tuned_model_decodes_and_is_never_sampled(tmp_path):
    device = generated(5, 3, 0.012)
    run = experiment(device, device, 20_000, seed=1)
    learned = qi.learn(run)
    tuned = qi.tune(learned, shots=8000)
    learned.write_dem(tmp_path / "ours.dem", tuned)
    tuned.to_file(tmp_path / "stims.dem")
    assert "[" not in (tmp_path / "ours.dem").read_text()
    for model in (tuned, tmp_path / "ours.dem", tmp_path / "stims.dem"):
        assert qi.decode(run[:100], model, decoder="correlated").shots == 100
        with pytest.raises(qi.InputError, match="tuned for a decoder"):
            qi.predict(model)


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    with pytest.raises(qi.InputError, match="lose the twin's hidden states"):
        qi.Twin(DEVICE, [qi.HiddenState(qubits=[2], rate=0.01, lifetime=3)]).save(tmp_path / "twin.dem")
    with pytest.raises(qi.InputError, match="needs the model's circuit"):
        qi.load_model(stim.DetectorErrorModel("error(0.1) D0")).save(tmp_path / "model.json")


def test_an_error_that_was_added_by_hand_is_not_given_anothers_uncertainty(models, tmp_path):
    (tmp_path / "edited.dem").write_text("error(0.01) D0 D5\n" + models["learned file"].read_text())
    with pytest.warns(qi.InsituWarning, match="added or removed"):
        assert len(probabilities(qi.load_model(tmp_path / "edited.dem"))) == 1 + models["learned"].dem.num_errors


def test_commands_take_any_model_under_any_of_its_flags(models, fresh, cli):
    qi.load_model(DEVICE).sample(shots=2000, seed=1, out="run")
    for flag, kind in (("--model", "twin file"), ("--dem", "twin file"), ("--twin", "learned file")):
        for line in (
            "decode run --out p.csv",
            "validate run",
            "bench run",
            "predict --shots 20000",
            "sample --shots 9 --out new",
        ):
            cli(f"{line} --workers 1 {flag}", models[kind])
    assert "give one --model" in cli("predict --twin a --dem b", status=2).err
