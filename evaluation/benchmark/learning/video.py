"""An episode as an animated GIF of bounded size, from an environment that renders RGB arrays."""

import io
from typing import Any

import gymnasium as gym
import numpy as np

# A video has at most this many frames, and this many pixels on a side. That keeps it to a few
# megabytes at worst, since the report embeds it.
_MAX_FRAMES, _MAX_PIXELS = 150, 320
# Browsers slow down a frame that is shorter than the first time, in milliseconds. A long episode
# plays faster than real time, rather than with frames longer than the second.
_FRAME_MILLISECONDS = (20, 100)
# This frame rate, Gymnasium's most common, is assumed if the environment states none.
_DEFAULT_FPS = 30


class Filming(gym.Wrapper):
    """A wrapper that keeps evenly spaced frames of one episode, whatever its length."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._frames: list[Any] = []
        self._steps, self._stride = 0, 1

    def reset(self, **keywords: Any) -> Any:
        result = self.env.reset(**keywords)
        self._frames, self._steps, self._stride = [self._frame()], 0, 1
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._steps += 1
        if self._steps % self._stride == 0:
            self._frames.append(self._frame())
            if len(self._frames) > _MAX_FRAMES:
                self._frames, self._stride = self._frames[::2], 2 * self._stride
        return result

    def gif(self) -> bytes:
        """Encode the frames so far as a GIF that loops."""
        real_time = 1000 * self._stride / (self.metadata.get("render_fps") or _DEFAULT_FPS)
        duration, file = int(np.clip(real_time, *_FRAME_MILLISECONDS)), io.BytesIO()
        first, *others = self._frames
        first.save(file, "GIF", save_all=True, append_images=others, duration=duration, loop=0)
        return file.getvalue()

    def _frame(self) -> Any:
        from PIL import Image

        image = Image.fromarray(np.asarray(self.env.render(), dtype=np.uint8))
        image.thumbnail((_MAX_PIXELS, _MAX_PIXELS))
        return image
