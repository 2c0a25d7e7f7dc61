// The problems of a batch, one to a row.
import { badge, button, card, el, hint, show, table } from "../dom.js";
import { percent } from "../words.js";
import { toneOf, unreliableOf } from "./outcome.js";

const AT_ONCE = 100;

/** `onChoice` gets the number of the problem to show. */
export function batchCard(problems, onChoice) {
  const rows = el("tbody");
  const failed = unreliableOf(problems);
  let [chosen, listed] = [0, AT_ONCE];
  const onlyFailed = el("input", { type: "checkbox", onchange: draw });
  const more = button("Show more", () => {
    listed += 10 * AT_ONCE;
    draw();
  });

  function row(index) {
    const { verdict, expected_error: error, outlier_fraction: outliers, noise_level: noise, advice } = problems[index];
    const choose = () => {
      for (const other of rows.children) other.ariaCurrent = other === node ? "true" : null;
      onChoice((chosen = index));
    };
    const cells = [
      el("button", { type: "button", class: "link", "aria-label": `Show problem ${index}` }, index), badge(...toneOf({ verdict })),
      verdict === "unreliable" ? "unknown" : percent(error), percent(outliers), percent(noise), advice,
    ];
    const node = el("tr", { onclick: choose, "aria-current": index === chosen && "true" }, cells.map((cell) => el("td", {}, cell)));
    return node;
  }

  function draw() {
    const indices = onlyFailed.checked ? failed : problems.map((_, index) => index);
    show(rows, indices.slice(0, listed).map(row));
    more.hidden = indices.length <= listed;
  }

  draw();
  return card("Problems", hint("They are counted from 0, in the order of your file. Choose one to see it above."),
    failed.length > 0 && el("label", { class: "check" }, onlyFailed, "Only the unreliable ones"),
    el("div", { class: "scrolls batch" }, table(["Number", "Outcome", "Expected error", "Outliers", "Noise", "Advice"], rows)), more);
}
