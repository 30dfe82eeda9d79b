// Takes in the server's next version of the page, and keeps what the reader has opened and scrolled to.
async function refresh() {
  const old = document.querySelector("main");
  if (!document.hidden && getSelection().isCollapsed) {
    try {
      const answer = await fetch(location.pathname);
      const next = new DOMParser().parseFromString(await answer.text(), "text/html");
      const main = next.querySelector("main");
      for (const part of old.querySelectorAll("details[id]")) {
        next.getElementById(part.id)?.toggleAttribute("open", part.open);
      }
      const places = [...old.querySelectorAll(".scroll[id]")].map((it) => [it.id, it.scrollLeft, it.scrollTop]);
      document.title = next.title;
      old.replaceWith(main);
      for (const [id, left, top] of places) document.getElementById(id)?.scrollTo(left, top);
    } catch {
      old.classList.add("stale");
    }
  }
  schedule();
}

function schedule() {
  const pause = document.querySelector("main").dataset.refresh;
  if (pause) setTimeout(refresh, Number(pause));
}

schedule();
