//! A graph as SVG. layout-rs places the boxes and bends the arrows, and is given no text of the user's.

use std::sync::mpsc;
use std::time::Duration;

use layout::core::base::Orientation;
use layout::core::format::{ClipHandle, RenderBackend};
use layout::core::geometry::Point;
use layout::core::style::StyleAttr;
use layout::std_shapes::shapes::{Arrow, Element, ShapeKind};
use layout::topo::layout::VisualGraph;
use maud::{Markup, html};

use super::{contrasting_text_colour, hex};

const HEIGHT: f64 = 30.0;
const LETTER: f64 = 7.5;
/// The layout is computed for boxes this many times larger and then scaled down, which narrows the gaps between them.
const SPACE: f64 = 2.2;
const MARGIN: f64 = 10.0;
/// The timeout for a layout. The graphs that we give layout-rs normally take milliseconds.
const TIMEOUT: Duration = Duration::from_secs(10);
const GREY: u32 = 0x6b7280;

#[derive(Clone)]
pub struct Shape {
    pub text: String,
    /// The tooltip.
    pub title: String,
    /// The colour of a task. Any other node has none, and is drawn as a grey box.
    pub colour: Option<u32>,
}

impl Shape {
    fn width(&self) -> f64 {
        HEIGHT.max(12.0 + LETTER * self.text.chars().count() as f64)
    }
}

/// Each arrow's Bézier curve, and whether the arrow points backwards. The first pair of points is the start and its
/// control point. Each further pair is a control point and a point on the curve.
#[derive(Default)]
struct Arrows(Vec<(Vec<(Point, Point)>, bool)>);

impl RenderBackend for Arrows {
    fn draw_arrow(
        &mut self,
        path: &[(Point, Point)],
        _: bool,
        (is_back, _): (bool, bool),
        _: &StyleAttr,
        _: Option<String>,
        _: &str,
    ) {
        let scaled = path.iter().map(|(one, other)| (one.scale(1.0 / SPACE), other.scale(1.0 / SPACE)));
        self.0.push((scaled.collect(), is_back));
    }
    fn draw_rect(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>, _: Option<ClipHandle>) {}
    fn draw_line(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}
    fn draw_circle(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}
    fn draw_text(&mut self, _: Point, _: &str, _: &StyleAttr) {}
    fn create_clip(&mut self, _: Point, _: Point, _: usize) -> ClipHandle {
        0
    }
}

/// Each node's row, as far as cycles allow.
pub fn rows(nodes: usize, edges: &[(usize, usize)]) -> Vec<usize> {
    let mut rows = vec![0; nodes];
    for _ in 0..nodes {
        edges.iter().for_each(|(from, to)| rows[*to] = rows[*to].max(rows[*from] + 1));
    }
    rows
}

fn place(shapes: &[Shape], edges: &[(usize, usize)]) -> (Vec<Point>, Arrows) {
    let (mut graph, mut arrows) = (VisualGraph::new(Orientation::TopToBottom), Arrows::default());
    let add = |shape: &Shape| {
        let kind = if shape.colour.is_some() && shape.width() < 1.5 * HEIGHT {
            ShapeKind::new_circle("")
        } else {
            ShapeKind::new_box("")
        };
        let size = Point::new(shape.width(), HEIGHT).scale(SPACE);
        graph.add_node(Element::create(kind, StyleAttr::simple(), Orientation::LeftToRight, size))
    };
    let nodes: Vec<_> = shapes.iter().map(add).collect();
    // layout-rs looks for cycles by walking every path, of which an iterative program has billions. With
    // its own checks off, and the arrows given from the top down, there is none to walk.
    graph.dag.set_validate(false);
    let (rows, mut edges) = (rows(shapes.len(), edges), edges.to_vec());
    edges.sort_by_key(|(from, _)| rows[*from]);
    edges.iter().for_each(|(from, to)| graph.add_edge(Arrow::simple(""), nodes[*from], nodes[*to]));
    graph.do_it(false, false, false, &mut arrows);
    (nodes.iter().map(|node| graph.pos(*node).center().scale(1.0 / SPACE)).collect(), arrows)
}

fn curve(path: &[(Point, Point)]) -> String {
    let pair = |(index, (one, other)): (usize, &(Point, Point))| {
        let (before, between) = [("M", "C"), (" ", " "), ("S", " ")][index.min(2)];
        format!("{before}{:.0} {:.0}{between}{:.0} {:.0}", one.x, one.y, other.x, other.y)
    };
    path.iter().enumerate().map(pair).collect()
}

/// `None` where the layout panics or takes too long, which must not cost a run its results.
pub fn svg(shapes: &[Shape], edges: &[(usize, usize)]) -> Option<Markup> {
    let ((sender, placed), graph) = (mpsc::channel(), (shapes.to_vec(), edges.to_vec()));
    std::thread::Builder::new().spawn(move || sender.send(place(&graph.0, &graph.1)).is_ok()).ok()?;
    let (centres, Arrows(arrows)) = placed.recv_timeout(TIMEOUT).ok()?;
    let corners = shapes.iter().zip(&centres).flat_map(|(shape, centre)| {
        let half = Point::new(shape.width(), HEIGHT).scale(0.5);
        [centre.sub(half), centre.add(half)]
    });
    let points: Vec<_> =
        corners.chain(arrows.iter().flat_map(|(path, _)| path).map(|(_, point)| *point)).collect();
    let range = |of: fn(&Point) -> f64| {
        let (least, most) =
            points.iter().map(of).fold((f64::MAX, f64::MIN), |(a, b), it| (a.min(it), b.max(it)));
        ((least - MARGIN).floor(), (most - least + 2.0 * MARGIN).ceil())
    };
    let ((left, width), (top, height)) = (range(|point| point.x), range(|point| point.y));
    Some(html! {
        svg.graph width=(width) height=(height) viewBox={ (left) " " (top) " " (width) " " (height) } role="img" aria-label="Tasks and what they wait for" {
            marker #tip viewBox="0 0 8 6" refX="8" refY="3" markerWidth="8" markerHeight="6" orient="auto-start-reverse" {
                polygon points="0,0 8,3 0,6" {}
            }
            @for (path, is_back) in &arrows { path d=(curve(path)) style=[is_back.then_some("marker-end:none;marker-start:url(#tip)")] {} }
            @for (shape, centre) in shapes.iter().zip(&centres) {
                @let (colour, width) = (shape.colour.unwrap_or(GREY), shape.width());
                g transform=(format!("translate({:.0} {:.0})", centre.x, centre.y)) {
                    title { (shape.title) }
                    rect x=(-width / 2.0) y=(-HEIGHT / 2.0) width=(width) height=(HEIGHT) rx=(if shape.colour.is_some() { 15 } else { 4 }) fill=(hex(colour)) {}
                    text style={ "fill:" (contrasting_text_colour(colour)) } { (shape.text) }
                }
            }
        }
    })
}
