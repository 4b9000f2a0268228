from vio_nav.ros.load import Load


def after(load, start, seconds, work_s, every_s):
    for k in range(round(seconds / every_s)):
        load.add(start + k * every_s, start + k * every_s + work_s)
    return load.is_short


def test_the_processor_is_short_only_while_the_work_fills_the_time():
    load = Load(0.0)
    assert not after(load, 0, 10, 0.05, 0.1)
    assert not after(load, 10, 0.5, 0.5, 0.5)  # one slow frame
    assert after(load, 10.5, 5, 0.095, 0.1)
    assert after(load, 15.5, 10, 0.06, 0.1)  # the economy itself must not end it
    assert not after(load, 25.5, 10, 0.02, 0.1)
