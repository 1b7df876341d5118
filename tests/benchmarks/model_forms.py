"""2,000 random small models against independent answers."""

from collections import Counter

from tests.support import model_forms

if __name__ == "__main__":
    verdicts = {seed: model_forms.judge(seed) for seed in range(1000, 3000)}
    refused = (seed for seed, verdict in verdicts.items() if verdict == "refused")
    print(Counter(verdicts.values()))
    print("refused, by form of the signal:", Counter(model_forms.draw(s)[0][0] for s in refused))
