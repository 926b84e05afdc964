// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The terminal, while `top` has it.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Print, Stylize};
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{execute, queue};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// A signal is noticed within this time.
const SIGNAL_DELAY: Duration = Duration::from_millis(200);

/// The terminal in full-screen mode. Dropping the screen restores the terminal.
pub struct Screen {
    must_end: Arc<AtomicBool>,
}

impl Screen {
    pub fn open() -> io::Result<Self> {
        let screen = Self {
            must_end: Arc::default(),
        };
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, screen.must_end.clone())?;
        }
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen, DisableLineWrap, Hide)?;
        Ok(screen)
    }

    /// Shows the lines until the timeout, and returns whether the user wants more.
    pub fn show(&mut self, lines: &[String], time: Duration) -> io::Result<bool> {
        let end = Instant::now() + time;
        draw(lines)?;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let event = event::poll(left.min(SIGNAL_DELAY))?
                .then(event::read)
                .transpose()?;
            match event {
                _ if self.must_end.load(Ordering::Relaxed) => return Ok(false),
                Some(Event::Key(key)) => match (key.code, key.modifiers) {
                    (KeyCode::Char('q') | KeyCode::Esc, _)
                    | (KeyCode::Char('c'), KeyModifiers::CONTROL) => return Ok(false),
                    _ => {}
                },
                Some(Event::Resize(..)) => draw(lines)?,
                _ => {}
            }
        }
        Ok(true)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), Show, EnableLineWrap, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

fn draw(lines: &[String]) -> io::Result<()> {
    // A serial console may not know its size.
    let (width, height) = terminal::size()
        .ok()
        .filter(|size| size.0 * size.1.min(1) != 0)
        .unwrap_or((80, 24));
    let (mut out, width) = (Vec::new(), usize::from(width));
    for number in 0..height {
        let line = match lines.get(usize::from(number)) {
            _ if number == height - 1 => "q quits",
            line => line.map_or("", String::as_str),
        };
        queue!(out, MoveTo(0, number), Clear(ClearType::CurrentLine))?;
        match line.contains("BIT/S") && !line.contains(':') {
            true => queue!(out, Print(format!("{line:<width$.width$}").reverse())),
            false => queue!(out, Print(format!("{line:.width$}"))),
        }?;
    }
    io::stdout()
        .write_all(&out)
        .and_then(|()| io::stdout().flush())
}
