"""A curve fit in ten lines: a damped wave, with no Jacobian and noise of unknown size."""

import _display
import numpy as np

import gnm


def wave(t, height, rate, frequency):
    return height * np.exp(-rate * t) * np.cos(frequency * t)


options = _display.parser(__doc__).parse_args()
t = np.linspace(0, 10, 40)
y = wave(t, 2.0, 0.25, 1.8) + np.random.default_rng(0).normal(0, 0.2, t.size)

post = gnm.fit(wave, t, y, p0=[1, 0.1, 2], seed=options.seed)
print(post)
_display.show_or_save(post.plot_fit(), options.output)
