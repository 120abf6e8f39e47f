from experiments import response_surface
from experiments._runner import Run


def test_published_checks_are_skipped_without_their_data(tmp_path, monkeypatch):
    monkeypatch.setenv("ENVELOPE_REFERENCE_DATA", str(tmp_path))
    run = Run(tmp_path, quick=True)
    response_surface.run(run)
    assert run.summary().count("Skipped") == 3
    assert "confidence of tolerance bounds" in run.summary()
    assert not run.misses
