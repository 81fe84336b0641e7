// Uses the first story of a report as a reader would, and leaves what it has seen in the page's title.
"use strict";

/** @type {() => string} */
const seen = () => {
  const row = document.querySelector(".story tr.current");
  const source = document.querySelector(".story li.current");
  const isAtLine = source === document.querySelectorAll(".story li")[row.dataset.line - 1];
  const isAtMoment = document.querySelector(".cursor").getAttribute("transform") === `translate(${row.dataset.x})`;
  return isAtLine && isAtMoment ? row.cells[0].textContent : "out of step";
};
/** @type {(key: string) => boolean} */
const press = (key) => document.activeElement.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
const waveform = document.querySelector(".waveform");
const actions = [
  () => {},
  () => press("ArrowUp"),
  () => document.querySelector("button[data-move='1']").click(),
  () => document.querySelector("tr[data-x]").click(),
  () => waveform.dispatchEvent(new MouseEvent("click", { clientX: waveform.getBoundingClientRect().right })),
];
const steps = actions.map((action) => (action(), seen()));
document.title = `${steps.join(" ")}; ${document.querySelectorAll("img, b").length} foreign elements`;
