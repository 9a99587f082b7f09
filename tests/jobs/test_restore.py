from adpdeblur.jobs.restore import merge_warnings


def test_a_warning_of_many_pages_is_given_once():
    pages = [["flat", "clipped"], ["flat", "noisy"], ["flat", "clipped"]]
    assert merge_warnings(pages, "page") == ["every page: flat", "pages 1, 3: clipped", "page 2: noisy"]
