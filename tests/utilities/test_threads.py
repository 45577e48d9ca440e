import threadpoolctl

from gpflow_select.utilities.threads import single_threaded_blas


def threads():
    return {
        each["num_threads"]
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    }


def test_limits_that_overlap_give_the_threads_back():
    with threadpoolctl.threadpool_limits(2):
        first, second = single_threaded_blas(), single_threaded_blas()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1} and single_threaded_blas.num_cores() == 2
        second.__exit__(None, None, None)
        assert threads() == {2}
