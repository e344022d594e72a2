VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
IMAGE ?= tallygate:$(VERSION)
TARGET := $(or $(CARGO_TARGET_DIR),target)
SCRIPTS := .ci/run $(wildcard scripts/*) e2e/run e2e/cluster/cluster e2e/cluster/node

.PHONY: help demo test lint generate image cluster e2e tools

help: ## List the targets
	@sed -n 's/^\([a-z0-9]*\):.*## /make \1\t/p' Makefile | expand -t 16

demo: tools ## Run a gate on this machine, send it requests and show the bill
	cargo build --locked --workspace --bins
	@scripts/demo

test: tools ## Run all tests that need no cluster
	cargo test --locked --workspace

lint: tools ## Check formatting, and run clippy and shellcheck
	@scripts/need shellcheck
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- --deny warnings
	shellcheck $(SCRIPTS)

generate: ## Rewrite the CRDs from the types, and the plain manifests from the chart
	TALLYGATE_GENERATE=1 cargo test --locked --workspace --test drift
	e2e/cluster/cluster tool scripts/manifests >manifests/install.yaml

image: tools ## Build target/image.tar with no Docker daemon; IMAGE names it
	scripts/rootfs $(TARGET)/rootfs
	scripts/image $(IMAGE) $(TARGET)/rootfs $(TARGET)/image.tar

cluster: tools ## Start the test cluster with Tallygate installed, and leave it running
	e2e/run cluster

e2e: tools ## Run the end-to-end tests on a new test cluster; TEST selects some by name
	e2e/run tests $(TEST)

tools:
	@scripts/need cc=build-essential curl openssl ps=procps sqlite3
