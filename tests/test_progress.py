import medreg


def test_the_progress_bar_shows_only_when_asked_or_watched(engel, capsys):
    medreg.rq("foodexp ~ income", engel)
    assert capsys.readouterr().err == ""
    medreg.rq("foodexp ~ income", engel, progress=True)
    assert "707/707" in capsys.readouterr().err
