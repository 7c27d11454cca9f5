"""A feedback bar in PsychoPy. Run it where both PsychoPy and rtfmri are installed.

python psychopy_bar.py [PORT]
"""

import sys

from psychopy import event, visual

from rtfmri import Client

window = visual.Window(size=(800, 600), units="height", color="black")
frame = visual.Rect(window, width=0.15, height=0.6, fillColor=None, lineColor="white")
bar = visual.Rect(window, width=0.15, pos=(0, -0.3), anchor="bottom", fillColor="orange")
cue = visual.TextStim(window, "Waiting for the scanner", pos=(0, -0.4), height=0.05)
level = 0.0
signal = None  # The name of the first signal that comes, which is the one shown.
running = True
port = int(sys.argv[1]) if len(sys.argv) > 1 else 5570

with Client(port) as client:
    while running and not event.getKeys(["escape"]):
        while message := client.receive(0):  # With 0 it never waits, so no frame is dropped.
            if message["type"] == "feedback" and not message["stale"]:
                signal = signal or message["name"]
                if message["name"] == signal:
                    level = message["level"]
                    cue.text = message["condition"]
            elif message["type"] == "run_end" and signal:
                running = False
        bar.height = 0.6 * level
        for stimulus in (bar, frame, cue):
            stimulus.draw()
        window.flip()
window.close()
print(f"The last level was {level:.3f}.")
