"""A lab's script: python client.py PORT KEY. It prints what it has seen of one run, as JSON."""

import json
import sys

from rtfmri import Client, RequestError, StatMap

seen = {"levels": [], "labels": []}
with Client(int(sys.argv[1]), "127.0.0.1", key=sys.argv[2], quiet_after_s=60) as client:
    print(client.status(timeout_s=60)["state"], flush=True)
    for message in client:
        if message["type"] == "run_start":
            client.send_event("script", "began", {"tr": message["tr"]}, timeout_s=60)
            seen["watched"] = client.announce("script", timeout_s=60)
        elif message["type"] == "feedback" and message["name"] == "up":
            seen["levels"].append(message["level"])
        elif message["type"] == "classification":
            seen["labels"].append(max(message["probabilities"], key=message["probabilities"].get))
        elif message["type"] == "run_end":
            break
    z_map = client.z_map("hands", window=False, timeout_s=60)
    assert isinstance(z_map, StatMap)
    seen["map"] = [z_map.index, *z_map.data.shape, *z_map.affine.shape]
    try:
        client.z_map("none", timeout_s=60)
    except RequestError:
        seen["refused"] = not client.quiet
print(json.dumps(seen))
