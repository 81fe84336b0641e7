// Steps through each story on the page.
// Invariant: it writes no text, and only moves the marks that the rows' `data-` attributes call for.
"use strict";

/** @type {(item: HTMLElement, pane: HTMLElement) => void} */
const mark = (item, pane) => {
  item.classList.add("current");
  pane.scrollTop = item.offsetTop - pane.clientHeight / 2;
};

/** @type {(story: HTMLElement) => void} */
const animate = (story) => {
  /** @type {HTMLElement[]} */
  const rows = [...story.querySelectorAll("tr[data-x]")];
  const waveform = story.querySelector("svg");
  let current = rows.length - 1;

  /** @type {(index: number) => void} */
  const show = (index) => {
    if (!rows[index]) return;
    current = index;
    const { x, file, line } = rows[index].dataset;
    story.querySelectorAll(".current").forEach((item) => item.classList.remove("current"));
    mark(rows[index], story.querySelector(".rows"));
    story.querySelector(".cursor").setAttribute("transform", `translate(${x})`);
    if (file === undefined) return;
    story.querySelectorAll("figure").forEach((figure) => (figure.hidden = figure.dataset.file !== file));
    const source = story.querySelectorAll("figure:not([hidden]) li")[Number(line) - 1];
    if (source) mark(source, story.querySelector(".sources"));
  };

  rows.forEach((row, index) => row.addEventListener("click", () => show(index)));
  story.querySelectorAll("button").forEach((button) => {
    button.addEventListener("click", () => show(current + Number(button.dataset.move)));
  });
  waveform.addEventListener("click", (event) => {
    const { x } = new DOMPoint(event.clientX, event.clientY).matrixTransform(waveform.getScreenCTM().inverse());
    const distances = rows.map((row) => Math.abs(Number(row.dataset.x) - x));
    show(distances.indexOf(Math.min(...distances)));
  });
  story.addEventListener("keydown", (event) => {
    const [back, next] = [current - 1, current + 1];
    const targets = { ArrowUp: back, ArrowLeft: back, ArrowDown: next, ArrowRight: next, Home: 0, End: rows.length - 1 };
    if (!(event.key in targets)) return;
    event.preventDefault();
    show(targets[event.key]);
  });
  story.closest("details").addEventListener("toggle", () => show(current));
  show(current);
};

document.querySelectorAll(".story").forEach(animate);
document.querySelector("details[open] .story")?.focus({ preventScroll: true });
