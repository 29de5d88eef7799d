// Shortcuts and live updates. Every page also works without them.
"use strict";

let going = false;

function moveThroughRows(step) {
  const rows = [...document.querySelectorAll("tbody tr")].filter((row) => row.querySelector("a, button"));
  const at = rows.findIndex((row) => row.contains(document.activeElement));
  rows[Math.max(0, Math.min(rows.length - 1, at + step))]?.querySelector("a, button").focus();
}

document.addEventListener("keydown", (event) => {
  if (event.target.matches("input, textarea") || event.ctrlKey || event.metaKey || event.altKey) return;
  if (going) {
    [...document.querySelectorAll("[data-key]")].find((link) => link.dataset.key === event.key)?.click();
  } else if (event.key === "/") {
    event.preventDefault();
    document.getElementById("search")?.focus();
  } else if (event.key === "j" || event.key === "k") {
    moveThroughRows(event.key === "j" ? 1 : -1);
  }
  going = event.key === "g";
});

// A part is left alone while the keyboard is in it, so that nothing moves under the analyst.
async function refresh() {
  if (document.hidden || !document.querySelector("[data-live]")) return;
  const response = await fetch(location.href, { redirect: "manual" }).catch(() => null);
  if (response?.type === "opaqueredirect") return location.reload();
  document.title = (response?.ok ? "" : "Offline · ") + document.title.replace("Offline · ", "");
  if (!response?.ok) return;
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const selector of ["#nav", "[data-live]"]) {
    const part = document.querySelector(selector);
    if (!part.contains(document.activeElement)) part.replaceWith(fresh.querySelector(selector));
  }
}

setInterval(refresh, 5000);
